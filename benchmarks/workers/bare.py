"""The least that any distributed training script does."""

import torch
import torch.distributed as dist

dist.init_process_group("gloo")
torch.optim.SGD([torch.zeros(1, requires_grad=True)], lr=0.1)
dist.destroy_process_group()
