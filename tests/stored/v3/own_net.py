"""A user's own network, whose weights are stored beside it."""

import torch


class Net(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Conv2d(1, 1, 3, padding=1, bias=False)

    def forward(self, A, y):
        x = A.fbp(y)
        return x + 0.1 * self.layer(x[:, None])[:, 0]
