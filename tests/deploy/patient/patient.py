"""A plug-in that plans nothing. Under Slurm it takes a second, so that a study's length is known on any machine."""

import os
import time


def planner(matrix, outcomes, rng):
    time.sleep("SLURM_JOB_ID" in os.environ)
