"""Opens saved folders as a user would who does not have torch_l0pen."""

import sys
from pathlib import Path

import torch
import transformers
from sentence_transformers import SentenceTransformer

sys.modules["torch_l0pen"] = None
folder, found = Path(sys.argv[1]), []
for line, use, x in torch.load(folder / "cases.pt", weights_only=False):
    names = {"torch": torch, "SentenceTransformer": SentenceTransformer}
    library = line.partition("(")[0].partition(".")[0]
    model = eval(line, names if library in names else {library: getattr(transformers, library)})
    with torch.no_grad():
        found.append(eval(use, {"model": model, "x": x}))
torch.save(found, folder / "found.pt")
