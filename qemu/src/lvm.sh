# shellcheck shell=bash
# Attaches each argument as a loop device for as long as the shell runs.

devices=()
trap '((${#devices[@]} == 0)) || losetup --detach "${devices[@]}"' EXIT
for image; do
    device=$(losetup --find --show "$image")
    declare "PV${#devices[@]}=$device"
    devices+=("$device")
done

# lvm COMMAND...: sees those devices alone, and needs no device mapper.
lvm() {
    command lvm "$@" --driverloaded n "${devices[@]/#/--devices=}"
}

# fill VOLUME FILE: writes the file to where lvm says that the volume's segments lie.
fill() {
    local device first extent extent_size start size
    lvm pvs --segments --noheadings --units b --nosuffix --select "lv_name=$1" \
        -o pv_name,pe_start,pvseg_start,vg_extent_size,seg_start,seg_size |
        while read -r device first extent extent_size start size; do
            dd if="$2" of="$device" bs=1M iflag=skip_bytes,count_bytes oflag=seek_bytes conv=sparse,fsync \
                skip="$start" count="$size" seek=$((first + extent * extent_size)) status=none
        done
}
