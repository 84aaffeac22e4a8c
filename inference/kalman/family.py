"""What the Kalman and the switching methods share: they keep Gaussians, and so may linearize."""

from abc import abstractmethod
from typing import get_args

from cardiozoo.inference.declaration.declaration import Declaration, Reading
from cardiozoo.inference.declaration.elements import unseen_element
from cardiozoo.inference.declaration.influence import feeding_back
from cardiozoo.inference.declaration.linearity import find_linearity
from cardiozoo.inference.declaration.reader import Model
from cardiozoo.inference.declaration.recast import in_logarithms, with_arguments_reported
from cardiozoo.inference.kalman.linearize import Linearization
from cardiozoo.inference.method import Filter


class GaussianFilter(Filter, offered=False):
    def __init__(
        self, model: Model, *, linearization: Linearization = "taylor", labelled: bool = False
    ) -> None:
        super().__init__(model, labelled)
        if linearization not in get_args(Linearization):
            raise ValueError(f"linearization is 'taylor' or 'unscented', not {linearization!r}.")
        self.linearization = linearization

    @classmethod
    @abstractmethod
    def _without_counters(cls, reading: Reading) -> Reading: ...

    @classmethod
    def _prepare(cls, reading: Reading, keeps_states: bool = False) -> Reading:
        return in_logarithms(cls._without_counters(reading), not keeps_states)

    def _extend(self, reading: Reading) -> Reading:
        return with_arguments_reported(reading)

    @classmethod
    def _data_obstacle(cls, reading: Reading, method: "Filter | None" = None) -> str | None:
        declaration = reading.declaration
        for site in feeding_back(reading):
            if not site.has_gaussian_form:
                return (
                    f"site '{site.name}' is {site.family}, not Gaussian, has gaps and is used later"
                )
        by_derivatives = getattr(method, "linearization", "taylor") == "taylor"
        found = find_linearity(declaration, by_derivatives=by_derivatives)
        unseen = found.unseen or (unseen_element(declaration) if found.sets_a_variance else None)
        return unseen and f"{unseen}, which linearizing cannot see"

    def _approximation(self, reading: Reading) -> str | None:
        has_gaps = bool(feeding_back(reading))
        return find_linearity(reading.declaration, with_gaps=has_gaps).approximation

    def _linearized(self, declaration: Declaration) -> frozenset[str]:
        return find_linearity(declaration).curved
