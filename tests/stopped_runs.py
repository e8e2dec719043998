"""Reads how far the run in a folder has come."""

import torch
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader


def steps_saved(folder):
    path = folder / "checkpoint.pt"
    runs = torch.load(path)["trajectories"] if path.exists() else {}
    return {name: run["costs"].shape[-1] for name, run in runs.items()}


def steps_on_the_board(folder, policy, attempts=slice(None)):
    files = sorted((folder / "tb" / policy).iterdir())[attempts]
    events = [event for file in files for event in LegacyEventFileLoader(str(file)).Load()]
    return [event.step for event in events for value in event.summary.value if value.tag == "cost/step"]
