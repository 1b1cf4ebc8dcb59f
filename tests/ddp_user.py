"""A user's program under torchrun: each process has a part of the batch, and all get the whole's result."""

import copy

import torch
from support import small_batch
from torch import distributed, nn
from torch.testing import assert_close

import enhtorch


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        self.enhance, self.loss = enhtorch.AGCWD(), enhtorch.BIQMELoss()

    def forward(self, images):
        return self.loss(self.enhance(images), images)


distributed.init_process_group("gloo")
rank, images, alone = distributed.get_rank(), small_batch() / 512, Model()
shared = nn.parallel.DistributedDataParallel(copy.deepcopy(alone))
for _ in range(2):
    alone(images).backward()
    shared(images[rank::2]).backward()
assert_close(*(next(model.parameters()).grad for model in (shared, alone)), rtol=1e-3, atol=1e-5)

mean = enhtorch.MeanScore()
mean.update(torch.split(images, [1, 3])[rank])
assert_close(mean.compute(), enhtorch.BIQME()(images).mean())
print("agrees")
distributed.destroy_process_group()
