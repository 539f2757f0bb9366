"""Plays the campaigns that `against` asks for, with whichever release of ggt-lab is on the path."""

import json
import sys
import time

from ggt_lab.preparation.protocol_checks import load_setup
from ggt_lab.protocol.document import Document
from ggt_lab.studies.trials import POOLS, RIGHT, ROUNDS, play, score

if __name__ == "__main__":
    for asked in sys.stdin:
        protocol, seeds = json.loads(asked)
        setup, began = load_setup(Document(protocol, "task")), time.process_time()
        scores = [score(play(setup.seeded(seed))) for seed in seeds]
        seconds = time.process_time() - began
        print(
            json.dumps([seconds, *(sum(int(own[at]) for own in scores) for at in (RIGHT, POOLS, ROUNDS))]), flush=True
        )
