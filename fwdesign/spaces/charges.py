"""The limits on a space: each point's traits, and its charge at some prices, on boxes too."""

from typing import NamedTuple

import numpy as np

from fwdesign.kernels import programs as ops
from fwdesign.limits.polytope import Family, Limits
from fwdesign.limits.traits import Traits
from fwdesign.sources.faults import LARGEST
from fwdesign.spaces import totals
from fwdesign.spaces.boxes import Boxes, Expander
from fwdesign.spaces.program import Builder, values_at
from fwdesign.spaces.region import Region
from fwdesign.spaces.taylor import Taylor
from fwdesign.support.arrays import Floats, Indices
from fwdesign.support.errors import InputError, UnsupportedError

#: The program must give a total's terms to this fraction of their size.
AGREEMENT = 1e-10


class Terms(NamedTuple):
    """The limits as they were bound to some points of a region."""

    limits: Limits
    traits: Traits
    #: A point for each level of each count.
    examples: Floats
    #: Points that may have no run. A last trait, which is then 0, says so.
    taken: Floats | None = None


class Lookup(NamedTuple):
    """A count: its variables, and the constraint that each setting of them is in."""

    variables: list[int]
    constraints: Indices


class Charge(NamedTuple):
    """One limit's part in the charge on some boxes: `price` times `model`."""

    price: float
    model: Taylor
    variables: list[int]


class Charges:
    def __init__(self, region: Region, builder: Builder, terms: Terms, sample: Floats) -> None:
        """The totals' nodes are added to the `builder`."""
        self.region, self.coordinates, self.builder = region, region.coordinates, builder
        self.terms, self.limits = terms, terms.limits
        #: One for each of the limits' totals, and for each of their counts.
        self.nodes = [self._node(family, sample) for family in self.limits.totals]
        self.lookups = [self._lookup(family) for family in self.limits.counts]
        self.counted = sorted({j for lookup in self.lookups for j in lookup.variables})

    def _node(self, family: Family, sample: Floats) -> int:
        trait, name = self.terms.traits.each[family.trait], family.statement.name
        try:
            node = totals.node_of(trait, self.builder, self.coordinates)
        except UnsupportedError as error:
            raise UnsupportedError(f"In {name}: {error}") from None
        meant = totals.values_of(trait, self.coordinates, sample)
        compiled = values_at(self.builder.program([], [node]), sample, [node])[:, 0]
        if not (np.abs(compiled - meant) <= AGREEMENT * np.abs(meant).max()).all():
            raise UnsupportedError(
                f"{name} cannot be searched or bounded accurately. Write it with plain arithmetic, "
                "or give its factors a few levels."
            )
        return node

    def _lookup(self, family: Family) -> Lookup:
        """A setting that the region lacks stands with the first, since its price is of no use."""
        coordinates, trait = self.coordinates, self.terms.traits.each[family.trait]
        used = [coordinates.names.index(column) for column in trait.columns]
        codes = totals.values_of(trait, coordinates, coordinates.every_setting(used))
        codes[~np.isfinite(codes)] = family.constraints.start
        shape = [coordinates.variables[j].count for j in used]
        return Lookup(used, codes.astype(np.int64).reshape(shape))

    def traits(self, points: Floats) -> Floats:
        """By the limits' own code, of which the nodes are only a copy."""
        each = self.terms.traits.each
        traits = np.empty((len(each), len(points)))
        for line, trait in zip(traits, each, strict=True):
            line[:] = totals.values_of(trait, self.coordinates, points)
        for family in self.limits.totals:
            for k in np.flatnonzero(~(np.abs(traits[family.trait]) < LARGEST))[:1]:
                where = self.coordinates.describe(points[k], each[family.trait].columns)
                raise InputError(
                    f"{family.statement.name} is {traits[family.trait, k]} at {where}. Narrow the "
                    "range, or leave that part out with where= (--where)."
                )
        if (taken := self.terms.taken) is None:
            return traits
        closed = {point.tobytes() for point in taken + 0.0}
        return np.vstack([traits, [0.0 if p.tobytes() in closed else np.inf for p in points + 0.0]])

    def node(self, builder: Builder, prices: Floats) -> int:
        """The whole charge, in an extension of its own builder."""
        nodes = [builder.constant(0.0)]
        for family, node in zip(self.limits.totals, self.nodes, strict=True):
            if price := prices[family.constraints.start]:
                nodes.append(builder.affine(node, price))
        nodes += [builder.lookup(used, prices[codes]) for used, codes in self.lookups]
        return builder.reduce(ops.ADD, nodes)

    def on_boxes(
        self, expander: Expander, models: list[Taylor], boxes: Boxes, prices: Floats
    ) -> list[Charge]:
        """`models` are those of the totals' nodes."""
        charges = []
        for family, node, model in zip(self.limits.totals, self.nodes, models, strict=True):
            if price := prices[family.constraints.start]:
                variables = expander.free_variables(self.builder.nodes[node].variables)
                charges.append(Charge(price, model, variables))
        for used, codes in self.lookups:
            charges.append(Charge(1.0, expander.looked_up(used, prices[codes], boxes), used))
        return charges
