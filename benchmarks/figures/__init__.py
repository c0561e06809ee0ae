"""What stands in the pages' marked places. Importing a module registers its figures."""

from figures import charts, iterations, model, realistic, regret, resources  # noqa: F401
