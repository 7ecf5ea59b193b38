"""Files of packets as other tools write them: each is decoded, or says why not."""

from pathlib import Path

import numpy as np
import pytest
from packet_cells import DEVICES, cell, drawn

from pilottrack import models

INPUTS = Path(__file__).parents[1] / "models/fixtures/inputs"


def track(command, name, flags=""):
    return command(f"track {INPUTS / name / 'input.npz'} --adapt --json {flags}")


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("other-rnti", ""),
        ("other-rnti", "--var rnti= --rnti 0x4601:0x4604,0x4605:0x460C"),
        ("erased-symbol", ""),
        ("no-noise", ""),
        ("dc-offset", ""),
        ("mcs9-base-graph", "--code-rate 0.663"),
    ],
)
def test_no_packet_is_lost_and_nothing_warns(command, name, flags):
    finished = track(command, name, flags)
    assert finished.json()["packet_error"] == 0 and "warning" not in finished.err


def test_a_payload_on_a_grid_is_offered_the_flag_that_reads_it(command):
    refused = track(command, "payload-grid")
    flag = refused.err[refused.err.index("--axes") : refused.err.index(" (axes=")]
    assert refused.status == 2 and track(command, "payload-grid", flag).json()["packet_error"] == 0


@pytest.mark.parametrize(
    ("name", "flags", "said"),
    [
        ("mcs9-base-graph", "", "code_rate (0.694, the effective one, which picks base graph 1)"),
        ("other-rnti", "--rnti 7", "a wrong format"),
    ],
)
def test_what_is_not_decoded_warns_of_its_cause(command, name, flags, said):
    finished = track(command, name, flags)
    assert finished.status == 0 and "warning: auto is failing" in finished.err
    assert said in finished.err


@pytest.mark.parametrize(
    ("name", "place", "said"),
    [
        ("block", np.s_[:, :, 3], "Pilot symbol 3 (counting from 0) is NaN throughout"),
        ("payload", np.s_[:, 2], "leave out the antennas"),
    ],
)
def test_other_gaps_get_advice_that_helps(command, name, place, said):
    arrays = dict(np.load(INPUTS / "other-rnti/input.npz"))
    arrays[name][place] = np.nan
    np.savez("gaps.npz", **arrays)
    finished = command("track gaps.npz")
    assert finished.status == 2 and said in finished.err


def test_a_symbol_that_one_antenna_lacks_is_erased(command):
    arrays = dict(np.load(INPUTS / "other-rnti/input.npz"))
    arrays["payload"][:, 2, 7] = np.nan
    np.savez("gaps.npz", **arrays)
    finished = command("track gaps.npz --json")
    assert finished.json()["packet_error"] == 0 and "16 of its 1920 symbols" in finished.err


def test_a_cut_of_the_devices_keeps_their_default_rntis(command):
    models.save(drawn(cell(activity=0.1 * (np.arange(DEVICES) >= 20), noise=0.05), 8), "all.nc")
    assert command("convert all.nc --devices 21:end -o cut.nc").status == 0
    assert command("track cut.nc --json").json()["packet_error"] == 0


@pytest.mark.parametrize("line", ["sweep --rnti 5,6", "sweep --rnti 0x1:0x4", "poa --rnti 5,6"])
def test_a_list_of_rntis_is_not_taken_for_values_to_compare(command, line):
    finished = command(f"{line} --devices 2 --payload-bits 24 --payload-symbols 40")
    assert finished.status == 2 and "takes one value for all" in " ".join(finished.err.split())
