"""The commands, in the order that --help lists them."""

from .fit import fit
from .poa import poa
from .reproduce import reproduce
from .simulate import simulate
from .sweep import sweep
from .track import track
from .validate import validate

COMMANDS = [validate, simulate, track, fit, reproduce, sweep, poa]
