"""An assimilation's part of `summary.json`, which it may share with the run that made its tracks."""

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchpiv.errors import InputError
from torchpiv.io.atomic import is_among
from torchpiv.pipeline.campaign.folder import Folder
from torchpiv.pipeline.campaign.ledger import Ledger, heading, in_order
from torchpiv.pipeline.campaign.tasks import Outcome
from torchpiv.pipeline.campaign.track_sources import TrackSource

PREFIXES = "fluid_", "loads_"  # how the names of its files start
_MARK = "assimilate: "  # starts its warnings and failures where they stand among the run's
_NAMES = {"inputs": "other tracks", "walls": "other walls", "settings": "other settings"}


def _without_fluid(summary: Mapping[str, Any]) -> dict[str, Any]:
    """A folder's `summary` as it was before any assimilation."""
    rest = {key: value for key, value in summary.items() if key not in ("assimilation", "fluid")}
    rest["seconds"] = {stage: value for stage, value in rest["seconds"].items() if stage != "assimilate"}
    return rest | {key: [text for text in rest[key] if not text.startswith(_MARK)] for key in ("warnings", "failures")}


def _other_fields(folder: Path, cause: str) -> InputError:
    """For a `folder` whose fluid fields are for something else."""
    return InputError(
        f"{folder}: holds fluid fields for {cause}; choose another --out, or replace them with --overwrite, which "
        "leaves particles, tracks and flow fields alone"
    )


class FluidSummary(Ledger):
    """The `values` go under "assimilation", and the `entries` under "fluid".

    The folder is the `source` of the tracks itself, or holds no run. Overwriting replaces nothing of a run's.
    """

    def __init__(self, job: Mapping[str, Any], source: TrackSource) -> None:
        super().__init__(job)
        self.source = source
        self._entries: dict[str, dict[str, Any]] = {}
        self._rest = heading() | {"inputs": job["inputs"]} | source.facts

    @property
    def entries(self) -> dict[str, dict[str, Any]]:
        """See `Ledger`. Those whose tracks have been replaced are marked "outdated"."""
        return self._entries

    def record(self, outcome: Outcome) -> None:
        """See `Ledger`."""
        self._entries |= outcome.fluid

    def current(self) -> dict[str, Any]:
        """See `Ledger`."""
        self._count_seconds()
        rest = self._rest
        own = self.values
        notes = {key: [*rest.get(key, ()), *(_MARK + text for text in own[key])] for key in ("warnings", "failures")}
        seconds = rest["seconds"] | {"assimilate": own["seconds"]["total"]} if "seconds" in rest else own["seconds"]
        return rest | notes | {"seconds": seconds, "assimilation": own, "fluid": in_order(self.entries)}

    def resume(self, folder: Folder, overwrite: bool) -> bool:
        """See `Ledger`. Only the files of an assimilation count."""
        folder.share({file.name for file in folder.earlier if not file.name.startswith(PREFIXES)})
        return super().resume(folder, overwrite)

    def _own(self, folder: Folder, earlier: dict[str, Any] | None) -> dict[str, Any] | None:
        if not earlier:
            return None
        self.shared = bool(earlier.get("frames") or earlier.get("pairs"))
        if not self.shared:
            return earlier.get("assimilation", {})  # any other summary is refused, as it names no inputs
        if not is_among(folder.path, [self.source.path]):
            raise InputError(
                f"{folder.path}: holds the results of a run that did not make these tracks; choose another --out"
            )
        self._rest = _without_fluid(earlier)
        return earlier.get("assimilation")

    def _refusal(self, folder: Path, key: str | None = None, earlier: object = None) -> InputError:
        if key is None:
            return InputError(
                f"{folder}: holds results that its summary.json does not account for; choose another --out, or replace "
                "them with --overwrite"
            )
        then, now = (f"{own:.15g}" if isinstance(own, float) else own or "none" for own in (earlier, self.job[key]))
        return _other_fields(folder, _NAMES.get(key, f"the {key} {then}, not {now}"))

    def _adopt(self, folder: Path, earlier: dict[str, Any], own: dict[str, Any]) -> None:
        self._entries = in_order(earlier["fluid"])
        super()._adopt(folder, earlier, own)
        mark = functools.cache(self.source.mark)
        for name, entry in self._entries.items():
            entry.pop("outdated", None)
            if mark(*entry["window"]) == entry["digest"]:
                continue
            if not self.shared:  # they may be of another recording with the same cameras
                raise _other_fields(folder, f"other tracks around frame {int(name)}")
            entry["outdated"] = True
