"""A smaller hidden size: one basis for the whole residual stream, and the weights in that basis.

At each norm, z is the standardised input, and g the gradient there of a random direction of the
outputs. The basis keeps the directions in which z varies and g is large.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torch_l0pen.compression.inputs.batches import Batch
from torch_l0pen.compression.job import Job
from torch_l0pen.compression.passes.survey import Survey
from torch_l0pen.model.watching import watching
from torch_l0pen.units.stream import Stream
from torch_l0pen.utils.store import Stored

#: The directions in which z is largest set the norms' scale, so this many stay whatever g is.
_LOUDEST = 2
#: A norm's gain and bias are fitted on about this many rows.
_ROWS = 4096
#: The covariance of g rests on few draws, so this share of its mean variance is added to it.
_EVEN_SHARE = 0.01
_TINY = 1e-30


class Projection:
    """Projects the residual stream to a smaller hidden size.

    Building it runs the model forwards and backwards on half of the fit's inputs.
    """

    def __init__(self, job: Job, survey: Survey, stream: Stream) -> None:
        self._job, self._stream = job, stream
        #: The weights whose outputs go into the stream.
        self.writers = [s.name for s in job.timeline.layers if (s.name, s.outputs) in stream.places]
        self._rows: dict[str, list[Stored]] = {}
        self._is_centred = all(_centres(job.dense.get_submodule(path)) for path in stream.norms)
        generator = torch.Generator("cpu").manual_seed(job.seed)
        spread, slopes = torch.zeros(2, stream.width, stream.width, device="cpu").double()
        for batch in job.ranks.progress(job.data.sampled, "surveying the hidden states"):
            for path, z, g in self._at_norms(survey, batch):
                sizes = g.norm(dim=1) + _TINY
                spread += ((z.T * sizes) @ z).cpu()
                slopes += (g.T @ g).cpu()
                count = math.ceil(_ROWS / len(job.data.sampled))
                drawn = torch.multinomial(sizes.cpu(), count, True, generator=generator)
                self._rows.setdefault(path, []).append(Stored(z[drawn].cpu(), job.store))
        of_ranks = torch.stack(job.ranks.of_all(torch.stack([spread, slopes])))
        self._directions = self._ordered(*of_ranks.sum(0))

    def _at_norms(self, survey: Survey, batch: Batch) -> Iterator[tuple[str, Tensor, Tensor]]:
        """For each call of a norm: its path, and z and g of the rows that are not padding."""
        calls: list[tuple[str, Tensor]] = []

        def probe(path: str, module: nn.Module, args: Any, kwargs: Any) -> Any:
            if path not in self._stream.norms:
                return None
            x = (
                args[0].view_as(args[0])
                if args[0].requires_grad
                else args[0].clone().requires_grad_()
            )
            calls.append((path, x))
            return (x, *args[1:]), kwargs

        with torch.enable_grad(), watching(self._job.dense, enter=probe):
            outputs = self._job.runner.rows(self._job.dense, batch)
        pairs = zip(outputs, survey.direction(outputs), strict=True)
        ends, aims = zip(
            *((r.matrix, aim) for r, aim in pairs if r.matrix.requires_grad), strict=True
        )
        found = torch.autograd.grad(ends, [x for _, x in calls], aims, materialize_grads=True)
        for (path, x), g in zip(calls, found, strict=True):
            real = batch.real_rows(x.shape[:-1])
            x, g = (
                t.detach().flatten(0, -2)[... if real is None else real].float() for t in (x, g)
            )
            x = x - x.mean(1, keepdim=True) if self._is_centred else x
            size = x.square().mean(1, keepdim=True).add_(_TINY).sqrt_()
            yield path, x / size, g * size

    def _ordered(self, spread: Tensor, slopes: Tensor) -> Tensor:
        """Orthonormal rows, ordered so that the first k are the best basis of k directions."""
        values, vectors = torch.linalg.eigh(slopes)
        root = (
            vectors * (values.clamp(min=0) + _EVEN_SHARE * values.mean() + _TINY).sqrt() @ vectors.T
        )
        wanted = root @ torch.linalg.eigh(root @ spread @ root).eigenvectors.flip(1)
        loudest = torch.linalg.eigh(spread).eigenvectors.flip(1)[:, :_LOUDEST]
        # Norms that subtract the mean remove this direction, so the basis leaves it out.
        ones = torch.ones_like(loudest[:, : int(self._is_centred)])
        return torch.linalg.qr(torch.cat([ones, loudest, wanted], 1)).Q.T[ones.shape[1] :]

    def basis(self, width: int) -> Tensor:
        """The matrix that takes the stream to this many coordinates, which sum to zero, so that a
        norm's mean takes nothing from them. A norm has one gain for each coordinate, so the
        directions whose gains differ most get coordinates of their own."""
        rows = self._directions[: width - 1]
        unevenness = rows.new_zeros(width - 1, width - 1)
        for path in self._stream.norms:
            gains = self._job.dense.get_parameter(f"{path}.weight").to(rows)
            seen = rows * (gains / gains.abs().median().clamp(min=_TINY) - 1) @ rows.T
            unevenness += seen @ seen
        rows = torch.linalg.eigh(unevenness).eigenvectors.T @ rows
        mirror = rows.new_full((width,), width**-0.5)
        mirror[-1] += 1  # This reflection takes the last coordinate to the diagonal.
        rows = torch.cat([rows, rows[:1] * 0])
        return (rows - torch.outer(mirror, mirror @ rows) * 2 / mirror.square().sum()).float()

    def weights(self, basis: Tensor) -> dict[str, Tensor]:
        """By name, the weights that lie in the stream, with the new coordinates first and then
        zeros. A scale for each channel of a branch becomes 1, as the fit takes it over."""
        scales = [layer.product.scale for layer in self._job.timeline.layers.values()]
        padded = torch.cat([basis, basis.new_zeros(basis.shape[1] - len(basis), basis.shape[1])])
        found: dict[str, Tensor] = {}
        for name, dimension in self._stream.places:
            old = found.get(name, self._job.dense.get_parameter(name))
            if old.ndim == 1 and old.all() and any(torch.equal(s, old.to(s)) for s in scales):
                found[name] = torch.ones_like(old)
                continue
            rows = old.movedim(dimension, -1).unflatten(-1, (-1, len(padded)))
            moved = (rows.float() @ padded.T.to(old.device)).flatten(-2)
            found[name] = moved.movedim(-1, dimension).to(old.dtype).contiguous()
        return found

    def fit_norms_(self, small: nn.Module, basis: Tensor) -> None:
        """Fit each norm's gain and bias to give the dense norm's output in the new coordinates."""
        for path, stored in self._rows.items():
            old, new = self._job.dense.get_submodule(path), small.get_submodule(path)
            weight, bias = new.get_parameter("weight"), getattr(new, "bias", None)
            z, turn = torch.cat([rows.load() for rows in stored]).to(weight), basis.T.to(weight)
            weight.fill_(1)
            if bias is not None:
                bias.zero_()
            x, y = new(z @ turn).float(), (old(z) @ turn).float()
            centred = x if bias is None else x - x.mean(0)
            weight.copy_((centred * y).sum(0) / centred.square().sum(0).clamp(min=_TINY))
            if bias is not None:
                bias.copy_(y.mean(0) - weight * x.mean(0))
        self._job.ranks.copy_first_(small.parameters(), self._job.runner.device)


def _centres(norm: Any) -> bool:
    """Whether it subtracts its input's mean, as a LayerNorm does and an RMSNorm does not."""
    x = torch.linspace(-1, 1, len(norm.weight), device="cpu").to(norm.weight)[None]
    plain, shifted = norm(x).float(), norm(x + 1).float()
    return bool((plain - shifted).norm() < 0.1 * (plain - norm(-x).float()).norm())
