"""The face that suits a regulariser. `ProxFace` suits any; the others know their own curvature."""

from lbfw._compiled.structs import specialised
from lbfw._methods.owlqn.elastic_face import ElasticFace
from lbfw._methods.owlqn.face import Face
from lbfw._methods.owlqn.group_face import GroupFace
from lbfw._methods.owlqn.prox_face import ProxFace
from lbfw._methods.working_set import WorkingSet
from lbfw._problem.model import Model, per_model


@per_model
def face_for(model: Model, columns: WorkingSet) -> Face:
    """Return the face of a working set, as it was left."""
    structure = model.structure
    g = columns.g
    kind: type[Face]
    if structure.l1 is not None:
        kind = Face
    elif structure.elastic is not None:
        kind = ElasticFace
    elif structure.group_norm is not None or structure.sparse_groups is not None:
        has_l1 = int(structure.group_norm is None)
        kind = specialised(GroupFace, length=g.length, has_l1=has_l1)
    else:
        kind = ProxFace
    return kind(g, columns.entries.size)
