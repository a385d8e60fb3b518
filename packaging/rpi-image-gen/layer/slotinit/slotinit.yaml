# METABEGIN
# X-Env-Layer-Name: slotinit
# X-Env-Layer-Category: general
# X-Env-Layer-Desc: Boots the A/B layout with slotinit, in place of the stock
#  initramfs. Adds slotctl to the root, and the copies of /home and /var that a
#  factory reset restores.
# X-Env-Layer-Version: 1.0.0
# X-Env-Layer-Requires: image-rota
#
# X-Env-VarPrefix: slotinit
#
# X-Env-Var-assetdir: ${DIRECTORY}
# X-Env-Var-assetdir-Desc: This layer's directory.
# X-Env-Var-assetdir-Required: n
# X-Env-Var-assetdir-Valid: string
# X-Env-Var-assetdir-Set: force
#
# X-Env-Var-dist:
# X-Env-Var-dist-Desc: The directory with aarch64/slotinit and aarch64/slotctl.
#  By default dist in this layer, or else target/dist of the checkout that the
#  layer is in.
# X-Env-Var-dist-Required: n
# X-Env-Var-dist-Valid: string-or-empty
# X-Env-Var-dist-Set: y
#
# X-Env-Var-config:
# X-Env-Var-config-Desc: A file of settings, packed as /etc/slotinit.conf.
#  By default the root's own /etc/slotinit.conf, if it has one.
# X-Env-Var-config-Required: n
# X-Env-Var-config-Valid: string-or-empty
# X-Env-Var-config-Set: y
#
# X-Env-Var-options:
# X-Env-Var-options-Desc: More words for slotctl build.
# X-Env-Var-options-Required: n
# X-Env-Var-options-Valid: string-or-empty
# X-Env-Var-options-Set: y
# METAEND
---
mmdebstrap:
  # Only by then are crypttab, the overlays and the stock initramfs in the root.
  cleanup-hooks:
    - bash "$IGconf_slotinit_assetdir/install" "$1"
