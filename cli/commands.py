"""The commands, in the order that --help lists them."""

from .compare import compare
from .fit import fit
from .inspecting import convert, inspect
from .parsing import with_shared_parsing
from .plot import plot
from .poa import poa
from .reproduce import reproduce
from .shared import recorded, with_snr
from .simulate import simulate
from .sweep import sweep
from .track import track
from .validate import validate

COMMANDS = [
    recorded(with_snr(with_shared_parsing(command)))
    for command in (
        validate,
        simulate,
        track,
        compare,
        plot,
        fit,
        inspect,
        convert,
        reproduce,
        sweep,
        poa,
    )
]
