#!/usr/bin/env bash
# The figures and tables of a study of grant-free access, written into the current folder.
#   bash worked-paper.sh [small]
set -euo pipefail
here=$(dirname "$0") size=${1:-full}
mine="Mine=$here/detector.py:detector"

# The slot is split as suits the rivals at their peak.
devices=200 array=8x4 pilot=32 bits=112 symbols=108 slots=300 runs=5 drops=0:2
senders=24 activities=0.08:0.02:0.22 offsets=0:100:400
if [ "$size" = small ]; then
    devices=24 array=4x2 pilot=12 bits=24 symbols=40 slots=20 runs=2 drops=0
    senders=3 activities=0.05,0.3,0.9 offsets=0,200
fi

# Each packet starts at a fresh phase. Our receiver is told nothing of the cell, and learns it.
cell=(--devices $devices --array $array --pilot-length $pilot --phase-noise inf
    --payload-bits $bits --payload-symbols $symbols --slots $slots --runs $runs)
ours="Ours=auto(adapt=true)"
alone="No memory=auto(memory=false)"

# 1. Misses against false alarms, walking and running.
pilottrack sweep "${cell[@]}" --load $senders --speed-kmh 3,12 --measures detection \
    --trackers "$ours,$alone,covariance-ml" -o speeds
pilottrack plot speeds --show detection --by speed-kmh -o figure1.pdf
pilottrack plot speeds --show equal_error -o table1.tex

# 2. Throughput against load, over several drops, each receiver with its own split of the slot.
python "$here/throughput.py" --size "$size" -o load
cp load/throughput.pdf figure2.pdf
cp load/throughput.tex table2.tex

# 3. Packet error under frequency offsets, without and with a neighbouring cell.
pilottrack sweep "${cell[@]}" --load $senders --offset-hz $offsets --neighbour-db -inf,-10 \
    --trackers "$ours,Genie=auto(genie=true)" -o offsets
pilottrack plot offsets --show packet_error --against offset-hz --by neighbour-db \
    -o figure3.pdf -o table3.tex

# 4. The access probability with the most throughput, in each drop.
pilottrack sweep "${cell[@]}" --activity $activities --cell-seed $drops --trackers "$ours,$alone" \
    -o access
pilottrack plot access --show best --at cell-seed=0 --title '' -o figure4.pdf
pilottrack plot access --show best -o table4.tex

# 5. Your own detector joins the second study, whose other results are reused. Then it is judged
# against the exact posterior of a cell that is small enough to enumerate.
python "$here/throughput.py" --size "$size" --tracker "$mine" -o load
cp load/throughput.pdf figure5.pdf
pilottrack validate --devices 4 --antennas 8 --pilot-length 2 --activity 0.3 --rho 0 \
    --tracker "$mine" -o exact
