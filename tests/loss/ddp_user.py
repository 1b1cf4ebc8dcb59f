"""A user's program under torchrun: each process has a part of the batch, and all get the whole's result."""

import sys
from pathlib import Path

import pytest
import stand_in
import torch
from test_training_loops import DARK, LOSSES, Model, assert_as_plain, trained
from torch import distributed, nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.testing import assert_close

import enhtorch

stand_in.use(Path(sys.argv[1]), pytest.MonkeyPatch())
distributed.init_process_group("gloo")
rank = distributed.get_rank()


def backward(model):
    model(DARK[rank::2]).backward()


for name in LOSSES:
    parallel = trained(nn.parallel.DistributedDataParallel(Model(name)), backward)
    assert_as_plain(name, parallel.module.layer.bias)
    if torch.__version__ >= "2.8":  # Before, FSDP needs an accelerator.
        sharded = trained(fully_shard(Model(name), mesh=init_device_mesh("cpu", (2,))), backward)
        assert_as_plain(name, sharded.layer.bias.full_tensor())
    print(name, "agrees")

mean = enhtorch.MeanScore()
mean.update(torch.split(DARK, [1, 3])[rank])
assert_close(mean.compute(), enhtorch.BIQME()(DARK).mean())
distributed.destroy_process_group()
