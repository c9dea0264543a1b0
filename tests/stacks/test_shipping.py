"""The layer in a model that is built on the meta device, loaded, compiled and exported."""

import subprocess
import sys

import pytest
import torch
from heads import Head, head, views
from helpers import RoundedProducts, close, rng
from torch._dynamo.testing import CompileCounter

from torch_misync import fourier
from torch_misync.layer.static.products import inverse_by_products
from torch_misync.nn import DenseMultiIrrepSync

ON_META = """
import roma, torch
from torch_misync.nn import DenseMultiIrrepSync
rot = torch.randn(2, 5, 5, 3, 3)
for options in (dict(static=True), dict(learn_scale=True)):
    torch.set_default_dtype(torch.bfloat16)
    with torch.device("meta"):
        layer = DenseMultiIrrepSync(2, project=True, learn_orders=True, **options)
    torch.set_default_dtype(torch.float32)
    whole = DenseMultiIrrepSync(2, project=True, learn_orders=True, **options)
    layer.load_state_dict(whole.state_dict(), assign=True)
    assert torch.equal(layer(rot), whole(rot))
    layer.to("meta").to_empty(device="cpu").reset_parameters()
    assert torch.equal(layer(rot), whole(rot))
    exact = (turns := roma.random_rotmat((1, 5)))[:, :, None].mT @ turns[:, None]
    assert (layer(exact) - exact).abs().max() < 1e-4
"""


def test_it_can_be_built_on_the_meta_device_before_anything_is_cached():
    run = subprocess.run([sys.executable, "-c", ON_META], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


def test_from_pretrained(tmp_path):
    transformers = pytest.importorskip("transformers")

    class Model(transformers.PreTrainedModel):
        config_class = transformers.PretrainedConfig

        def __init__(self, config):
            super().__init__(config)
            self.heads = torch.nn.ModuleList(Head(static, read="poses") for static in (True, False))
            self.post_init()

    model, inputs = Model(transformers.PretrainedConfig()), views()
    model.save_pretrained(tmp_path)
    close([x(*inputs) for x in Model.from_pretrained(tmp_path).heads], [x(*inputs) for x in model.heads], 0)


@pytest.mark.parametrize("static", [False, True])
@pytest.mark.parametrize("refine", [False, True])
def test_degenerate_input_has_a_bounded_gradient(static, refine, dim):
    layer = DenseMultiIrrepSync(2, static=static, refine=refine, project=True)
    noise, mirror = torch.randn(1, 4, 4, dim, dim, generator=rng()), torch.diag(torch.tensor([-1.0, 1, 1][:dim]))
    quarter_turn = torch.tensor([[0, -1, 0], [1, 0, 0], [0, 0, 1.0]])[:dim, :dim]  # On all pairs, it closes the gap.
    for matrix in (0 * noise, 0 * noise + 1, mirror + 1e-5 * noise, quarter_turn + 0 * noise):
        loss = (layer(matrix.requires_grad_(), torch.ones(1, 4, 4).triu()) * noise).mean()
        assert torch.autograd.grad(loss, matrix)[0].abs().max() < 300


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("refine", "dim", "count"), [(False, 3, 3), (False, 3, 4), (True, 2, 4), (True, 3, 4)])
def test_a_start_on_a_saddle_has_a_bounded_gradient(refine, dim, count, dtype):
    layer = DenseMultiIrrepSync(3, static=True, refine=refine, project=True)
    noise = torch.randn(1, count, count, dim, dim, generator=rng(), dtype=dtype)
    quarter_turn, ones = noise.new_tensor([[0, -1, 0], [1, 0, 0], [0, 0, 1]])[:dim, :dim], 1 + 0 * noise[..., 0, 0]
    for matrix in (quarter_turn + 0 * noise, quarter_turn + 1e-6 * noise, noise[0, 0, 0] + 0 * noise):
        for weight in (ones, ones.triu()):
            found = layer.consensus(matrix.requires_grad_(), weight)
            loss = (found.rotations * noise[0]).mean() + (found.log_prob(found.edge_rot.detach()) * weight).mean()
            assert torch.autograd.grad(loss, matrix)[0].abs().max() < 1000


def test_one_compiled_program_serves_any_number_of_views():
    model, counter = head(read="edge_rot"), CompileCounter()
    compiled = torch.compile(model, fullgraph=True, dynamic=True, backend=counter)
    for count in (7, 5, 16, 18):
        close(compiled(*views(count)), model(*views(count)), 1e-5)
    assert counter.frame_count == 1


class Distributions(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.sync = DenseMultiIrrepSync(1, static=True)

    def forward(self, series, rot):
        found = self.sync.consensus(edge_fourier=series)
        return found.edge_rot, found.log_prob(rot)


def test_one_export_serves_any_number_of_views_and_scenes():
    def inputs(*size):
        return fourier.from_samples((rot := views(*size)[0])[:, :, :, None], lmax=1), rot

    model, scenes, count = Distributions(), torch.export.Dim("scenes"), torch.export.Dim("views")
    program = torch.export.export(model, inputs(5), dynamic_shapes=[{0: scenes, 1: count, 2: count}] * 2).module()
    for size in ((2, 1), (12, 3)):
        close(program(*inputs(*size)), model(*inputs(*size)), 1e-4)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_onnx_runtime_gives_the_poses():
    runtime, model = pytest.importorskip("onnxruntime"), head(read="poses").eval()
    exported = torch.onnx.export(model, views(), dynamo=True, verbose=False).model_proto.SerializeToString()
    rot, translation = views(seed=3)
    found = runtime.InferenceSession(exported).run(None, {"rot": rot.numpy(), "translation": translation.numpy()})
    close(torch.from_numpy(found[0]), model(rot, translation), 1e-3)


def test_products_invert_a_laplacian_and_stay_finite_when_they_are_rounded():
    weight = torch.rand(3, 40, 40, generator=rng()).triu(1) * torch.ones(40, 40).tril(2)
    unit = (weight + weight.mT).sum(2).rsqrt()
    matrix = (1 + 1e-5) * torch.eye(40) - (weight + weight.mT) * unit[..., None] * unit[:, None]
    close(inverse_by_products(matrix.double()) @ matrix.double(), torch.eye(40).double().expand(3, -1, -1), 1e-6)
    with RoundedProducts():
        rounded = inverse_by_products(matrix)
    shares = torch.linalg.eigvals(rounded.double() @ matrix.double()).real
    assert shares.min() > -1e-2 and shares.max() < 1.05 and shares.median() > 0.9
