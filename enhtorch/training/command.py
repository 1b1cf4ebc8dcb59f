"""Lightning's CLI for the heads."""

import logging
import re
import sys
import warnings

from lightning import LightningDataModule, LightningModule
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from enhtorch.errors import FileError, InputError

# These are imported so that a config can name their classes.
from enhtorch.training.deep import modules as _deep  # noqa: F401
from enhtorch.training.enhancer import modules as _enhancer  # noqa: F401
from enhtorch.training.plus import modules as _plus  # noqa: F401
from enhtorch.training.tone import modules as _tone  # noqa: F401

# Features are small and in memory, a closed-form fit has no optimiser, and a teacher is frozen.
_NEEDLESS_ADVICE = (
    "does not have many workers",
    "returned `None`, this fit will run",
    "is smaller than the logging",
    "module(s) in eval mode",
    "across ranks is zero",
    "isinstance(treespec, LeafSpec)",
    "LightningCLI's args parameter",
)


class _Command(LightningCLI):
    @staticmethod
    def subcommands() -> dict[str, set[str]]:
        return {"fit": LightningCLI.subcommands()["fit"]}

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_lightning_class_args(ModelCheckpoint, "checkpoint")

    def instantiate_classes(self) -> None:
        config = self.config["fit"]
        if config.checkpoint.dirpath is None:
            config.checkpoint.dirpath = (
                f"{config.model.init_args.output.removesuffix('.safetensors')}.checkpoints"
            )
        config.checkpoint.filename = config.checkpoint.filename or "last"
        config.checkpoint.enable_version_counter = False
        try:
            super().instantiate_classes()
        except ValueError as error:
            if isinstance(error.__cause__, InputError):  # jsonargparse buries it in a report on types.
                raise error.__cause__ from None
            raise


def run(arguments: list[str]) -> None:
    for advice in _NEEDLESS_ADVICE:
        warnings.filterwarnings("ignore", f".*{re.escape(advice)}")
    logging.getLogger("lightning.pytorch.utilities.rank_zero").addFilter(
        lambda note: "Tip:" not in note.getMessage()
    )
    try:
        _Command(
            LightningModule,
            LightningDataModule,
            subclass_mode_model=True,
            subclass_mode_data=True,
            auto_configure_optimizers=False,
            save_config_callback=None,
            seed_everything_default=0,
            trainer_defaults={
                "max_epochs": 60,
                "logger": False,
                "num_sanity_val_steps": 0,
                "enable_model_summary": False,
            },
            parser_kwargs={"prog": "train.py" if sys.argv[0].endswith("train.py") else "enhtorch train"},
            args=arguments,
        )
    except UnicodeDecodeError as error:
        configs = " or ".join(
            word.rpartition("=")[2] for word in arguments if word.endswith((".yaml", ".yml"))
        )
        raise FileError(
            configs or "the config", f"byte {error.start} is not UTF-8; save it as UTF-8"
        ) from error
