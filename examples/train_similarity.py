"""Train the package's learned data term through the flow solver. A module of your own can take its place."""

import argparse
from contextlib import ExitStack

import torch

from torchpiv.flow import LearnedMatch
from torchpiv.report import TensorBoard
from torchpiv.training import SceneDataset, train

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", help="the .npz file to write")
    parser.add_argument("--scenes", type=int, default=1000)
    parser.add_argument("--steps", type=int, default=150)
    parser.add_argument("--tensorboard", metavar="DIR")
    args = parser.parse_args()
    torch.manual_seed(0)
    model = LearnedMatch()
    with ExitStack() as stack:
        board = stack.enter_context(TensorBoard(args.tensorboard)) if args.tensorboard else None

        def watch(event):
            if event.stage == "validation":
                print(f"step {event.step}: error {event.scalars['endpoint_error']:.4f}", flush=True)
            if board:
                board(event)

        train(
            model, SceneDataset(args.scenes), args.steps, rate=0.05, validation=SceneDataset(8, seed=1), callback=watch
        )
    model.save(args.out)
