"""Train the restoration network and write the weights that common/pictures/restoration.py runs.

python training/train.py PHOTO... --mode RGB --minutes 50 -o common/pictures/weights/colour.npz
"""

import argparse
import random
import time

import numpy as np
import torch
from examples import SIDE, make_examples
from losses import remaining
from network import OWN_LAYERS, WIDTHS, Network

PATCH, BATCH = 96, 6
TURNS = (1, 0, 1, 0, 1)  # whether each step's pictures are weighted


class Muon(torch.optim.Optimizer):
    """Momentum, made orthogonal. PyTorch's own works in bfloat16, which is slow on most processors."""

    @torch.no_grad()
    def step(self):
        rate = self.param_groups[0]["lr"]
        for weight in self.param_groups[0]["params"]:
            momentum = self.state[weight].setdefault("momentum", torch.zeros_like(weight)).lerp_(weight.grad, 0.05)
            update, is_tall = weight.grad.lerp(momentum, 0.95), weight.shape[0] > weight.shape[1]
            update = (update.T if is_tall else update) / (update.norm() + 1e-12)
            for _ in range(5):
                gram = update @ update.T
                update = 3.4445 * update + (-4.775 * gram + 2.0315 * gram @ gram) @ update
            stretch = max(1, weight.shape[0] / weight.shape[1]) ** 0.5
            weight.mul_(1 - 0.02 * rate).sub_(update.T if is_tall else update, alpha=rate * stretch)


def batch(examples, rng):
    clean, coded, maskings, levels, shares = zip(*rng.choices(examples, k=BATCH), strict=True)
    # Multiples of 8 keep the patch in phase with the wavelet, as tiles are when restoring.
    corners = [[rng.randrange(0, SIDE - PATCH + 1, 8) for _ in "yx"] for _ in clean]

    def patches(pictures, step=1):
        side = PATCH // step
        cut = [p[y // step :, x // step :][:side, :side] for p, (y, x) in zip(pictures, corners, strict=True)]
        return torch.from_numpy(np.stack(cut)).permute(0, 3, 1, 2).float()

    return patches(clean), patches(coded), patches(maskings, 2), torch.tensor(levels), torch.tensor(shares)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photos", nargs="+")
    parser.add_argument("--mode", choices=WIDTHS, default="RGB")
    parser.add_argument("--minutes", type=float, default=50)
    parser.add_argument("--crops", type=int, default=1600)
    parser.add_argument("-o", "--output", required=True)
    args = parser.parse_args()
    torch.manual_seed(0)
    torch.set_flush_denormal(True)
    rng = random.Random(0)
    examples = make_examples(args.photos, args.crops, args.mode, seed=0)
    network = Network(args.mode)
    inner = [weight for name, weight in network.weights.items() if name not in OWN_LAYERS]
    outer = [p for p in network.parameters() if all(p is not weight for weight in inner)]
    rates = {
        Muon(inner, {}): 0.005,
        torch.optim.AdamW(outer, betas=(0.9, 0.99), weight_decay=0): 0.002,
    }
    start, step, losses = time.monotonic(), 0, ([], [])
    while (progress := (time.monotonic() - start) / 60 / args.minutes) < 1:
        step += 1
        network.zero_grad()
        for weighted in (TURNS[2 * step % len(TURNS)], TURNS[(2 * step + 1) % len(TURNS)]):
            clean, coded, masking, levels, shares = batch(examples[weighted], rng)
            left = remaining(coded + network(coded, levels, masking, weighted), coded, clean, weighted)
            (left * shares).mean().backward()
            losses[weighted].append(left.mean().item())
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        for optimiser, rate in rates.items():
            optimiser.param_groups[0]["lr"] = rate * min(step / 200, 1 - progress)
            optimiser.step()
        if step % 500 == 0:
            plain, looks = map(np.mean, losses)
            print(f"step {step}, {progress:.0%}: psnr {plain:.3f}, looks {looks:.3f}", flush=True)
            losses = [], []
            network.export(args.output)
    network.export(args.output)


if __name__ == "__main__":
    main()
