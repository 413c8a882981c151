"""What structure a problem has. Methods read this record; only it asks a function for its class."""

from typing import NamedTuple

from lbfw._functions.losses.ball import Equality
from lbfw._functions.losses.base import Euclidean, Misfit
from lbfw._functions.losses.plugin import PluginLoss
from lbfw._functions.regularisers.absolute import AbsoluteNorm
from lbfw._functions.regularisers.base import Regulariser
from lbfw._functions.regularisers.blocks import Blocks
from lbfw._functions.regularisers.bound import Bound
from lbfw._functions.regularisers.elastic import Elastic
from lbfw._functions.regularisers.groups import GroupNorm
from lbfw._functions.regularisers.l1 import L1
from lbfw._functions.regularisers.restrictable import Restrictable
from lbfw._functions.regularisers.separable import Separable
from lbfw._functions.regularisers.sparse_groups import SparseGroups
from lbfw._functions.terms.banded import BandedTerm
from lbfw._functions.terms.base import Term
from lbfw._functions.terms.constraints import Constraints
from lbfw._functions.terms.grid import GridTerm
from lbfw._linear.gram import FEW_COLUMNS
from lbfw._types import Array

# Linear constraints are many from this many rows for each entry of x.
_MANY_ROWS = 0.1


class Net(NamedTuple):
    """Σ w |x| + ρ x² / 2, with a number for each entry or one for all."""

    weights: Array | float = 0.0
    ridges: Array | float = 0.0


class Structure(NamedTuple):
    """A function stands here, with its type, if it is as the comment says; otherwise None does."""

    #: The functions of x itself that hold entries at zero, among g and the terms.
    leads: tuple[Restrictable, ...]
    #: g, if it is the whole penalty and one of those. A working set needs that.
    restrictable: Restrictable | None
    #: The same, if it is a sum over groups.
    groupwise: Separable | None
    #: The same, if it is a weighted sum of their lengths, which most of the fast methods need.
    group_norm: Separable | None
    #: The same, if each group is one real number.
    l1: L1 | None
    #: g and the one term as one regulariser, if they are ℓ1 and a group norm of x itself;
    #: or g, if it is that already.
    sparse_groups: SparseGroups | None
    #: The h of the one term, if g is x ≥ 0 and that has a prox under it.
    bounded_norm: AbsoluteNorm | None
    #: g, if it is the elastic net in a box, whatever terms there are.
    elastic: Elastic | None
    #: g's numbers, if it is that, or the ℓ1 norm of real entries, or only bounds x.
    net: Net | None
    #: Total variation on a grid, if just one term is that.
    grid_term: GridTerm | None
    #: The first term whose D is a narrow band, perhaps on one component.
    banded_term: BandedTerm | None
    #: The first term of the penalty whose D is not the identity.
    analysis_term: Term | None
    #: The last term, if it is the linear constraints.
    constraints: Constraints | None
    #: g, if those are the only term and it is the elastic net or the ℓ1 norm of real entries.
    constrained: Separable | None
    #: g, if it is that of components which have terms, or norms of different kinds.
    blocks: Blocks | None

    # A model has no loss, so these are false in its record.

    #: Whether the loss is plain squares, or a bound on their sum.
    is_euclidean: bool = False
    #: Whether it is the constraint A x = b.
    is_exact: bool = False

    @classmethod
    def of(cls, g: Regulariser, terms: tuple[Term, ...]) -> "Structure":
        groupwise = g if isinstance(g, Separable) and not terms else None
        constraints = terms[-1] if terms and isinstance(terms[-1], Constraints) else None
        alone = [each.alone for each in terms if each is not constraints]
        return cls(
            leads=leads_of(g, terms),
            restrictable=g if isinstance(g, Restrictable) and not terms else None,
            groupwise=groupwise,
            group_norm=groupwise if isinstance(groupwise, L1 | GroupNorm) else None,
            l1=groupwise if isinstance(groupwise, L1) else None,
            sparse_groups=_sparse_groups(g, terms),
            bounded_norm=_bounded_norm(g, terms),
            elastic=g if isinstance(g, Elastic) else None,
            net=_net(g),
            grid_term=_grid_term(terms),
            banded_term=next((each for each in alone if isinstance(each, BandedTerm)), None),
            analysis_term=next((each for each in alone if not each.is_identity), None),
            constraints=constraints,
            constrained=g if isinstance(g, L1 | Elastic) and terms == (constraints,) else None,
            blocks=g if isinstance(g, Blocks) else None,
        )

    def with_loss(self, loss: Misfit) -> "Structure":
        is_exact = isinstance(loss, Equality)
        return self._replace(is_euclidean=isinstance(loss, Euclidean), is_exact=is_exact)

    @property
    def has_many_constraints(self) -> bool:
        """Whether they are so many that their multipliers are as hard to find as x."""
        own = self.constraints
        return own is not None and own.size > max(FEW_COLUMNS, _MANY_ROWS * own.x_size)

    @property
    def has_ridge(self) -> bool:
        """Whether g is the elastic net with a ridge on some entry."""
        return self.elastic is not None and self.elastic.has_ridge


def _is_direct(term: Term) -> bool:
    """Whether h takes x as it is, with no imaginary parts added."""
    return term.is_identity and term.size == term.x_size and term.alone is term


def leads_of(g: Regulariser, terms: tuple[Term, ...]) -> tuple[Restrictable, ...]:
    """Return `Structure.leads`, for a set-up that has no model yet."""
    direct = g, *(term.as_operators().h for term in terms if _is_direct(term))
    return tuple(each for each in direct if isinstance(each, Restrictable))


def _sparse_groups(g: Regulariser, terms: tuple[Term, ...]) -> SparseGroups | None:
    if isinstance(g, SparseGroups):
        return g
    if not (isinstance(g, L1) and len(terms) == 1 and _is_direct(terms[0])):
        return None
    groups = as_separable(terms[0].as_operators().h)
    return None if groups is None else SparseGroups.of(g, groups)


def _bounded_norm(g: Regulariser, terms: tuple[Term, ...]) -> AbsoluteNorm | None:
    if not (isinstance(g, Bound) and len(terms) == 1 and _is_direct(terms[0])):
        return None
    h = terms[0].as_operators().h
    return h if isinstance(h, AbsoluteNorm) and g.bounded else None


def _net(g: Regulariser) -> Net | None:
    if isinstance(g, Elastic):
        return Net(g.weights, g.ridges)
    if isinstance(g, L1):
        return Net(g.weights)
    return Net() if g.is_indicator and g.is_entrywise else None


def _grid_term(terms: tuple[Term, ...]) -> GridTerm | None:
    grids = [term for term in terms if isinstance(term, GridTerm)]
    return grids[0] if len(grids) == 1 else None


def as_plugin(loss: Misfit) -> PluginLoss:
    """Return a loss that is known to be a plugin's."""
    assert isinstance(loss, PluginLoss)
    return loss


def as_separable(function: Regulariser) -> Separable | None:
    """Return the function, if it is a sum over groups."""
    return function if isinstance(function, Separable) else None
