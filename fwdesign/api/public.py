"""Where each public name is defined. The package imports this when one is first used."""

from fwdesign.api.approximate import evaluate as evaluate
from fwdesign.api.approximate import prune as prune
from fwdesign.api.approximate import solve as solve
from fwdesign.api.bodies import enclosing_ball as enclosing_ball
from fwdesign.api.bodies import enclosing_ellipsoid as enclosing_ellipsoid
from fwdesign.api.exact import exact as exact
from fwdesign.api.inputs import between as between
from fwdesign.api.inputs import grid as grid
from fwdesign.api.inputs import load as load
from fwdesign.api.inputs import read_parquet as read_parquet
from fwdesign.api.inputs import read_table as read_table
from fwdesign.api.inputs import simplex as simplex
from fwdesign.criteria.phi import Phi as Phi
from fwdesign.criteria.subset import Ds as Ds
from fwdesign.criteria.trace import Linear as Linear
from fwdesign.limits.statements import Count as Count
from fwdesign.limits.statements import Total as Total
from fwdesign.results.design import Design as Design
from fwdesign.results.ellipsoid import Ball as Ball
from fwdesign.results.ellipsoid import Ellipsoid as Ellipsoid
from fwdesign.results.evaluation import Evaluation as Evaluation
from fwdesign.results.exact import ExactDesign as ExactDesign
from fwdesign.support.errors import ClusterError as ClusterError
from fwdesign.support.errors import ConvergenceWarning as ConvergenceWarning
from fwdesign.support.errors import InputError as InputError
from fwdesign.support.history import Status as Status
