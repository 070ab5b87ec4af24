"""The five kinds of mount, and what is known of each without importing it."""

READ_ONLY = "read-only"
KERNEL_OVERLAY = "kernel overlay"  # It gives way to the daemon's where it cannot be used.
DAEMON_OVERLAY = "daemon overlay"
CLONE = "clone"
OUTPUTS = "outputs"

# What messages call each kind, and its `MountKind` class.
KINDS = {
    READ_ONLY: ("a mount without --writable", "fsmount.fs.read_only.ReadOnlyMount"),
    KERNEL_OVERLAY: ("a mount with --writable", "fsmount.edits.kernel_overlay.KernelOverlay"),
    DAEMON_OVERLAY: ("a mount with --writable", "fsmount.edits.daemon_overlay.DaemonOverlay"),
    CLONE: ("a clone", "fsmount.clone.kind.CloneMount"),
    OUTPUTS: ("outputs:", "fsmount.outputs.kind.OutputsMount"),
}

ALL = frozenset(KINDS)
OVERLAYS = frozenset({KERNEL_OVERLAY, DAEMON_OVERLAY})
KEPT = frozenset({READ_ONLY, KERNEL_OVERLAY})  # These outlive their daemon.
PLAIN = ALL - {CLONE, OUTPUTS}  # These show any source, or all the sources of a config.

OF_THE_KERNEL = "allow_other", "noexec"  # These settings hold for the life of any mount.
