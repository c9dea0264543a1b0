"""Lightning's command line: `python -m training fit --config configs/scans.yaml`."""

from typing import Literal

from lightning.pytorch import LightningDataModule
from lightning.pytorch.cli import ArgsType, LightningArgumentParser, LightningCLI

from .base import Recipe


class CommandLine(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--format_version", type=Literal[1], default=1, help="of the config file")


def main(args: ArgsType = None) -> CommandLine:
    return CommandLine(
        Recipe,
        LightningDataModule,
        subclass_mode_model=True,
        subclass_mode_data=True,
        auto_configure_optimizers=False,
        save_config_kwargs={"overwrite": True},
        args=args,
    )


if __name__ == "__main__":
    main()
