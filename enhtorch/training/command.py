"""Lightning's CLI for the heads."""

import itertools
import logging
import os
import re
import sys
import warnings
from pathlib import Path
from typing import Any

from lightning import LightningDataModule, LightningModule
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from enhtorch.errors import FileError, InputError
from enhtorch.io.atomic import write_whole
from enhtorch.io.paths import file_identity
from enhtorch.io.urls import without_secrets

# These are imported so that a config can name their classes.
from enhtorch.training.backbone import modules as _backbone  # noqa: F401
from enhtorch.training.configs import with_config_paths
from enhtorch.training.deep import modules as _deep  # noqa: F401
from enhtorch.training.enhancer import modules as _enhancer  # noqa: F401
from enhtorch.training.history import History
from enhtorch.training.plus import modules as _plus  # noqa: F401
from enhtorch.training.tone import modules as _tone  # noqa: F401

# A closed-form fit has no optimiser, a teacher is frozen, and some runs hold nothing out.
_NEEDLESS_ADVICE = (
    "returned `None`, this fit will run",
    "is smaller than the logging",
    "module(s) in eval mode",
    "across ranks is zero",
    "isinstance(treespec, LeafSpec)",
    "LightningCLI's args parameter",
    "exists and is not empty",
)


class _Command(LightningCLI):
    def __init__(self, configs: list[str], *classes: Any, **options: Any) -> None:
        self.configs = configs
        super().__init__(*classes, **options)

    @staticmethod
    def subcommands() -> dict[str, set[str]]:
        return {"fit": LightningCLI.subcommands()["fit"]}

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_lightning_class_args(ModelCheckpoint, "checkpoint")

    def instantiate_classes(self) -> None:
        config = self.config["fit"]
        name = config.model.init_args.output.removesuffix(".safetensors")
        self.logs = Path(f"{name}.logs")
        self.config_text = without_secrets(self._parser("fit").dump(config, skip_none=False))
        config.checkpoint.dirpath = config.checkpoint.dirpath or f"{name}.checkpoints"
        best = os.path.join(config.checkpoint.dirpath, "best.ckpt")  # noqa: PTH118 (It may be a URL.)
        self.trainer_defaults["callbacks"] = [History(self.logs, best)]
        config.trainer.default_root_dir = config.trainer.default_root_dir or str(self.logs)
        config.checkpoint.filename = config.checkpoint.filename or "last"
        config.checkpoint.enable_version_counter = False
        try:
            super().instantiate_classes()
        except ValueError as error:
            if isinstance(error.__cause__, InputError):  # jsonargparse buries it in a report on types.
                raise error.__cause__ from None
            raise

    def before_fit(self) -> None:
        """Write the whole config, under a name that none of the given configs has."""
        if self.trainer.is_global_zero:
            given = {file_identity(path) for path in self.configs} - {None}
            names = (self.logs / f"config{f'-{n}' * (n > 1)}.yaml" for n in itertools.count(1))
            write_whole(
                next(name for name in names if file_identity(name) not in given), self.config_text.encode()
            )


def run(arguments: list[str]) -> None:
    for advice in _NEEDLESS_ADVICE:
        warnings.filterwarnings("ignore", f".*{re.escape(advice)}")
    logging.getLogger("lightning.pytorch.utilities.rank_zero").addFilter(
        lambda note: "Tip:" not in note.getMessage()
    )
    arguments, configs = with_config_paths(arguments)
    try:
        _Command(
            configs,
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
        cause = f"byte {error.start} is not UTF-8; save it as UTF-8"
        raise FileError(" or ".join(configs) or "the config", cause) from error
