# Counts boot attempts in RAUC's variables, and boots the first slot that has any left.
#   mkimage -T script -C none -d boot.cmd boot.scr
# Put boot.scr on the boot partition. See docs/updates.md.

# The slots' partition numbers.
partition_a=2
partition_b=3

# The variables have a 512-byte sector to themselves, so that one write changes them. This is the
# last before 1 MiB: check that your board keeps nothing there. fw_env.config names the same one.
state_sector=7ff

# As from the factory, when slot B is empty. A sector with a good checksum overrides them.
setenv BOOT_ORDER "A B"
setenv BOOT_A_LEFT 3
setenv BOOT_B_LEFT 0
${devtype} dev ${devnum}
if ${devtype} read ${kernel_addr_r} ${state_sector} 1; then
	env import -c ${kernel_addr_r} 200 BOOT_ORDER BOOT_A_LEFT BOOT_B_LEFT
fi

slot=none
for name in ${BOOT_ORDER}; do
	if test ${slot} = none && test ${name} = A && test 0x${BOOT_A_LEFT} -gt 0; then
		slot=A
		partition=${partition_a}
		setexpr BOOT_A_LEFT ${BOOT_A_LEFT} - 1
		echo "Trying slot A, attempts left after this: ${BOOT_A_LEFT}"
	elif test ${slot} = none && test ${name} = B && test 0x${BOOT_B_LEFT} -gt 0; then
		slot=B
		partition=${partition_b}
		setexpr BOOT_B_LEFT ${BOOT_B_LEFT} - 1
		echo "Trying slot B, attempts left after this: ${BOOT_B_LEFT}"
	fi
done

# The fault may pass, and nobody is there to help.
if test ${slot} = none; then
	echo "No slot has an attempt left: starting again"
	setenv BOOT_A_LEFT 3
	setenv BOOT_B_LEFT 3
fi

# Saved before the boot, so that a crash or a power cut counts too.
env export -c -s 200 ${kernel_addr_r} BOOT_ORDER BOOT_A_LEFT BOOT_B_LEFT
${devtype} write ${kernel_addr_r} ${state_sector} 1

if test ${slot} = none; then
	reset
fi
setenv bootargs "panic=5 ${bootargs} rauc.slot=${slot}"

# Each file comes from the slot's /boot if that has it, and else from the boot partition.
own="${devtype} ${devnum}:${partition}"
shared="${devtype} ${devnum}:${distro_bootpart}"
if test -e ${own} /boot/Image; then
	load ${own} ${kernel_addr_r} /boot/Image || reset
else
	load ${shared} ${kernel_addr_r} Image || reset
fi

# With neither, the kernel gets U-Boot's own tree.
tree=${fdt_addr_r}
if test -n "${fdtfile}" && test -e ${own} /boot/${fdtfile}; then
	load ${own} ${tree} /boot/${fdtfile} || reset
elif test -n "${fdtfile}" && test -e ${shared} ${fdtfile}; then
	load ${shared} ${tree} ${fdtfile} || reset
elif test -n "${fdt_addr}"; then
	tree=${fdt_addr}
else
	tree=${fdtcontroladdr}
fi

if test -e ${own} /boot/initramfs.img; then
	load ${own} ${ramdisk_addr_r} /boot/initramfs.img || reset
else
	load ${shared} ${ramdisk_addr_r} initramfs.img || reset
fi
booti ${kernel_addr_r} ${ramdisk_addr_r}:${filesize} ${tree}
reset
