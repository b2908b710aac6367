"""A region of interest that is a space, and not a list of rows."""

from dataclasses import replace

from fwdesign.api.job import Job, blaming
from fwdesign.models.plain import FittedTable
from fwdesign.sources.grids import Grid
from fwdesign.spaces import sampling
from fwdesign.spaces.averages import mean_root
from fwdesign.spaces.region import Region
from fwdesign.spaces.space import PointSource, Space
from fwdesign.support.arrays import Floats


def region_root(job: Job, grid: Grid) -> Floats:
    """R with R'R = the mean of x x' over a grid that cannot be listed, under the job's model."""
    with blaming("the region"):
        root, notes = mean_root(region_space(job, grid))
    job.reader.candidates.notes += notes
    return root


def region_space(job: Job, grid: Grid) -> Space:
    """With the regressors as they are before any precision or family weights them."""
    region = Region(grid)
    sample = sampling.sample(region)
    source = PointSource(region.coordinates, sample)
    fitted = job.fitted.applied_to(source, job.running_on(job.reader.runner))
    assert isinstance(fitted, FittedTable)
    space = Space(region, replace(fitted, weighting=None), sample)
    space.refuse_poles()
    return space
