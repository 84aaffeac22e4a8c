"""Which states and sites the particles sample, and which a Kalman filter in each integrates out."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from cardiozoo.inference.declaration.declaration import Declaration, Layout, Values
from cardiozoo.inference.declaration.linearity import find_linearity
from cardiozoo.inference.declaration.sites import Site
from cardiozoo.inference.declaration.structure import find_structure
from cardiozoo.inference.errors import UnsupportedModelError
from cardiozoo.inference.kalman.step import LinearPart


@dataclass(frozen=True)
class Split:
    linear: LinearPart
    first_sampled: tuple[Site, ...]
    sampled: tuple[Site, ...]
    traced: tuple[str, ...]  # the sampled sites that a path has to remember
    enumerates: bool = False  # draw discrete sites given the coming observation
    beta: float | None = None  # the memory of a measurement covariance that is learned

    @property
    def has_linear_part(self) -> bool:
        return bool(self.linear.states.size or self.linear.noise.size)

    def sampled_states(self, state: Values) -> Values:
        return {name: v for name, v in state.items() if name not in dict(self.linear.states.shapes)}

    @classmethod
    def sampling_all(cls, declaration: Declaration) -> "Split":
        return cls._of(declaration, (), frozenset())

    @classmethod
    def updating_least(cls, declaration: Declaration) -> "Split":
        """The largest linear part, less the observed sites that rest on none of it."""
        structure = find_structure(declaration)
        observed = {site.name for site in declaration.observed_sites}
        unknown = {*structure.linear, *(structure.linear_noise - observed)}
        idle = {name for name in observed if not structure.parents[name] & unknown}
        split = cls._of(declaration, structure.linear, structure.linear_noise - idle)
        # Words are set aside for every site, which saved streams and seeds rely on.
        return replace(
            split, first_sampled=declaration.initial.sites, sampled=declaration.transition.sites
        )

    @classmethod
    def where_it_pays(cls, declaration: Declaration) -> "Split":
        """The largest linear part, unless that is only the observations' own noise."""
        split = cls.marginalizing(declaration, None)
        is_idle = not split.linear.states.size and split.linear.noise == split.linear.channels
        return cls.sampling_all(declaration) if is_idle else split

    @classmethod
    def marginalizing(cls, declaration: Declaration, linear: Iterable[str] | None) -> "Split":
        """The largest linear part, or exactly the states in `linear`."""
        structure = find_structure(declaration)
        if linear is not None:
            names, wanted = [v.name for v in declaration.states], set(linear)
            if unknown := sorted(wanted.difference(names)):
                raise UnsupportedModelError(
                    f"linear= names '{unknown[0]}', but the states are {', '.join(names)}."
                )
            structure = find_structure(declaration, set(names) - wanted)
            if wrong := sorted(wanted.difference(structure.linear)):
                raise UnsupportedModelError(
                    f"State '{wrong[0]}' is not linear-Gaussian given the states outside linear=: "
                    f"{structure.reasons.get(wrong[0], 'it is discrete')}."
                )
        return cls._of(declaration, structure.linear, structure.linear_noise)

    @classmethod
    def _of(
        cls, declaration: Declaration, linear: tuple[str, ...], noise: frozenset[str]
    ) -> "Split":
        first, later = declaration.initial.sites, declaration.transition.sites
        sampled = tuple(site for site in later if site.name not in noise)
        part = LinearPart(
            states=Layout.of(v for v in declaration.states if v.name in linear),
            first_noise=Layout.of_noise(site for site in first if site.name in noise),
            noise=Layout.of_noise(site for site in later if site.name in noise),
            channels=Layout.of_noise(s for s in declaration.observed_sites if s.name in noise),
            reports=Layout.of(v for v in declaration.reports if not v.is_discrete),
            form="short",
        )
        return cls(
            part.with_zeros(declaration),
            tuple(site for site in first if site.name not in noise),
            sampled,
            tuple(s.name for s in sampled if not s.observed or _is_used(declaration, s)),
        )


def obstacle_to_sampling(declaration: Declaration) -> str | None:
    for site in (*declaration.initial.sites, *declaration.noise_sites):
        if site.is_flat or not site.can_sample or site.family == "Unit":
            family = "flat" if site.is_flat else site.family
            return f"site '{site.name}' is {family}, which cannot be sampled"
    return None


def linearized_reports(declaration: Declaration, split: Split) -> frozenset[str]:
    """Those that are curved in what each particle's Kalman filter integrates out."""
    if not split.has_linear_part or not declaration.reports:
        return frozenset()
    linear = dict(split.linear.first_noise.shapes + split.linear.noise.shapes)
    sampled = frozenset(
        s.name for s in (*split.first_sampled, *split.sampled) if s.name not in linear
    )
    return find_linearity(declaration, given=sampled).curved & {v.name for v in declaration.reports}


def state_names(names: Iterable[str] | None) -> tuple[str, ...] | None:
    """The `linear=` option as a tuple; a lone name is not a sequence of letters."""
    return None if names is None else (names,) if isinstance(names, str) else tuple(names)


def _is_used(declaration: Declaration, site: Site) -> bool:
    """Whether a state or another site rests on this site's value."""
    parents, states = find_structure(declaration).parents, {v.name for v in declaration.states}
    return any(site.name in parents[n] for n in parents if n != site.name or n in states)
