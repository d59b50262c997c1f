"""dX = −sign(X − b) dt + dW through torchsde, with the gradient for the threshold b."""

import torch

import torchsde_transform as torchsde


class BangBang(torch.nn.Module):
    noise_type, sde_type = "diagonal", "ito"

    def __init__(self):
        super().__init__()
        self.b = torch.nn.Parameter(torch.tensor(0.0))

    def f(self, t, y):
        return -torch.sign(y - self.b)

    def g(self, t, y):
        return torch.ones_like(y)


model = BangBang()
ys = torchsde.sdeint(model, torch.full((20_000, 1), 0.5), [0.0, 1.0], dt=1 / 256, seed=0)
ys[-1].mean().backward()
print(f"∂E[X]/∂b at t = 1: {model.b.grad:.3f}; the truth is 0.669")
