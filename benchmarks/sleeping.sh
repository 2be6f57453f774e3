# A program for one member that sleeps for `cost` seconds and leaves the state as it is. It logs as sleeping.py does.
# A shell starts in a millisecond, so forty of these at once need hardly any processor time.
set -eu
cost=$(sed -n 's/^ *cost = //p' step.nml)
if [ "$cost" != 0.0 ]; then
    start=$(date +%s.%N)
    sleep "$cost"
    digest=$(cat state.in forcing.in | sha256sum)
    echo "$start $(date +%s.%N) $cost 1 ${digest%% *}" >> "$SLEEP_LOG"
fi
cp state.in state.out
