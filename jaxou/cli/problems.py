"""The specs of `jaxou optimize`."""

from typing import Literal

import pydantic

from jaxou.cli.spec import Spec
from jaxou.extremal.request import PHI, SearchOptions
from jaxou.extremal.temperatures.family import CONSTRAINTS, family_grid
from jaxou.extremal.temperatures.objective import Objectives
from jaxou.sweeping.grid.product import Grid


class OptimizeSpec(Spec):
    """This is the spec that `jaxou optimize` runs."""

    goal: Literal["min", "max"] = "min"
    objective: str = PHI
    pinned: list[int] = pydantic.Field(default_factory=list)
    starts: int = 16
    seed: int = 0
    max_steps: int = 2000

    def problem(self) -> tuple[Objectives, Grid, SearchOptions]:
        """Build the objective, the family of problems and the options of the search."""
        model = self.model_function(["RLNetwork", "RCNetwork", "BathSystem"])
        grid = family_grid(model, self.grid_values(model, CONSTRAINTS))
        options = SearchOptions(self.goal, None, self.starts, self.seed, self.max_steps)
        return Objectives(model, self.objective), grid, options
