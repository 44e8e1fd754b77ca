"""python -m calo.train [-m] [key=value ...], or python -m calo.train resume=FOLDER"""

import os
import sys
from pathlib import Path

import hydra
from hydra.errors import HydraException
from omegaconf.errors import OmegaConfBaseException

from calo.core.errors import CaloError
from calo.files.conf import CONF
from calo.learning.job import job, resume
from calo.learning.sweeps import folder_name


def main() -> int:
    overrides = [argument for argument in sys.argv[1:] if "=" in argument and argument[0] != "-"]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises, and leaves the wording to us.
    os.environ["CALO_SWEEP"] = folder_name(overrides)
    try:
        if any(override.startswith("resume=") for override in overrides):
            if len(sys.argv) > 2:
                raise CaloError("resume=FOLDER takes no other argument: a run keeps its settings.")
            resume(Path(overrides[0].removeprefix("resume=")))
        else:
            hydra.main(str(CONF), "train", version_base="1.3")(job)()
    except (CaloError, HydraException, OmegaConfBaseException) as error:
        cause = str(error).partition("Config search path")[0].strip() or error.__cause__
        print(f"calo: {cause}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("calo: interrupted.", file=sys.stderr)
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main())
