"""An assimilation's part of `summary.json`, which it may share with the run that made its tracks."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchpiv.errors import InputError
from torchpiv.pipeline.campaign.ledger import Ledger, given, in_order
from torchpiv.pipeline.campaign.tasks import Outcome

_MARK = "assimilate: "  # starts its warnings and failures where they stand among the run's
_NAMES = {"inputs": "other tracks", "walls": "other walls", "settings": "other settings"}


def without_fluid(summary: Mapping[str, Any]) -> dict[str, Any]:
    """A folder's `summary` as it was before any assimilation."""
    rest = {key: value for key, value in summary.items() if key not in ("assimilation", "fluid")}
    rest["seconds"] = {stage: value for stage, value in rest["seconds"].items() if stage != "assimilate"}
    return rest | {key: [text for text in rest[key] if not text.startswith(_MARK)] for key in ("warnings", "failures")}


def refusal(folder: Path, cause: str) -> InputError:
    """For a `folder` whose fluid fields are for something else."""
    return InputError(
        f"{folder}: holds fluid fields for {cause}; choose another --out, or replace them with --overwrite, which "
        "leaves particles, tracks and flow fields alone"
    )


class FluidSummary(Ledger):
    """The `values` go under "assimilation", and the `entries` for the frames under "fluid", beside all the `rest`."""

    def __init__(self, job: Mapping[str, Any], rest: Mapping[str, Any]) -> None:
        super().__init__(job)
        self.entries: dict[str, dict[str, Any]] = {}
        self._rest = dict(rest)

    def resume(self, folder: Path, earlier: Mapping[str, Any]) -> None:
        """Go on from the `earlier` summary of `folder`, which must be of the same job."""
        values = earlier["assimilation"]
        for key, value in self.job.items():
            if given(values[key]) != given(value):
                then, now = (f"{own:.15g}" if isinstance(own, float) else own or "none" for own in (values[key], value))
                raise refusal(folder, _NAMES.get(key, f"the {key} {then}, not {now}"))
        self.entries = in_order(earlier["fluid"])
        self._adopt(values)

    def record(self, outcome: Outcome) -> None:
        """See `Ledger`."""
        self.entries |= outcome.fluid

    def current(self) -> dict[str, Any]:
        """See `Ledger`."""
        self._count_seconds()
        rest, own = self._rest, self.values
        notes = {key: [*rest.get(key, ()), *(_MARK + text for text in own[key])] for key in ("warnings", "failures")}
        seconds = rest["seconds"] | {"assimilate": own["seconds"]["total"]} if "seconds" in rest else own["seconds"]
        return rest | notes | {"seconds": seconds, "assimilation": own, "fluid": in_order(self.entries)}

    def require_success(self, folder: Path) -> None:
        """Raise if a window failed, or if there is no field."""
        self._refuse_failures(folder, bool(self.entries))
        if not self.entries:
            raise InputError("no fluid field was written, as no track runs through the chosen frames; choose others")
