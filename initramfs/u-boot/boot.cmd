# Counts boot attempts in RAUC's variables, and boots the first slot that has any left.
#   mkimage -T script -C none -d boot.cmd boot.scr
# Put boot.scr on the boot partition, beside Image and initramfs.img. See docs/updates.md.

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
		setexpr BOOT_A_LEFT ${BOOT_A_LEFT} - 1
		echo "Trying slot A, attempts left after this: ${BOOT_A_LEFT}"
	elif test ${slot} = none && test ${name} = B && test 0x${BOOT_B_LEFT} -gt 0; then
		slot=B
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

if test ${slot} != none; then
	setenv bootargs "panic=5 ${bootargs} rauc.slot=${slot}"
	load ${devtype} ${devnum}:${distro_bootpart} ${kernel_addr_r} Image &&
	load ${devtype} ${devnum}:${distro_bootpart} ${ramdisk_addr_r} initramfs.img &&
	booti ${kernel_addr_r} ${ramdisk_addr_r}:${filesize} ${fdt_addr}
fi
reset
