"""A short run of each kind of trainer. As a program under torchrun, it makes them all on two ranks."""

import json
import shlex
import sys
from pathlib import Path

from enhtorch.training.enhancer.examples import KINDS

sys.path.insert(0, str(Path(__file__).parent.parent))

TABLES = "--data.tables '[{path: ratings.csv, everyday: true, within_scenes: true}]'"
# A batch has one example of each kind, where the default has hundreds in all.
ONE_OF_EACH = shlex.quote(json.dumps(dict.fromkeys(KINDS, 1)))
WITHOUT_SETS = "--data.tables [] --data.night_tables [] --data.underwater []"
STEPPED = {
    "mlp": "--data.photos photos.tar --data.max_side 32 --data.batch_size 25",
    "plus": "--data.photos photos --data.max_side 32 --data.batch_size 150",
    "deep": f"{TABLES} --data.root . --data.samples 2 --data.steps 3 --data.validation_share 0.2",
    "look": "--data.photos photos --data.rounds 1 --data.steps 3",
    "style": "--data.before photos --data.after edited --data.batches 3 --data.samples '{pairs: 3}'",
    "enhancer": f"{WITHOUT_SETS} --data.validation_share 0.3 --data.batches 1 --data.samples {ONE_OF_EACH}",
    "backbone": "--data.batch_size 17 --trainer.precision 32 --model.backbone_rate 1e-3",
}
SOLVED = {"kernel": STEPPED["mlp"], "ratings-plus": "", "ratings-deep": TABLES}


def arguments(config, output):
    own = (STEPPED | SOLVED)[config]
    return shlex.split(f"{own} --trainer.max_epochs 3 --model.output {output}/{config}.safetensors")


if __name__ == "__main__":
    import pytest
    import stand_in

    from enhtorch.cli import main

    stand_in.use(Path(sys.argv[1]), pytest.MonkeyPatch())
    for config in STEPPED | SOLVED:
        line = f"fit --config {config} --trainer.accelerator cpu --trainer.devices 2 --data.cache two/cache"
        if config == "kernel":  # The others leave the choice to the command.
            line += " --trainer.strategy ddp"
        main(["train", *line.split(), *arguments(config, "two")], standalone_mode=False)
