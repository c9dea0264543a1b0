"""The package's one extension. All else is in setup.cfg."""

import sysconfig

from setuptools import Extension, setup

# Without a C compiler the package still installs, and runs the same steps in PyTorch.
kernels = Extension("torch_misync.linalg._kernels", ["torch_misync/linalg/kernels.c"], optional=True)
if not sysconfig.get_platform().startswith("win"):  # Microsoft's compiler optimises already, and lacks these flags.
    kernels.extra_compile_args = ["-O3", "-fno-math-errno"]
setup(ext_modules=[kernels])
