//! What well-known drivers can do. A driver cannot be asked without attaching to it, which would change the host.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Support {
    ZeroCopy,
    Native,
    GenericOnly,
}

pub(crate) fn support(driver: &str) -> Option<Support> {
    match driver {
        "i40e" | "ice" | "igc" | "ixgbe" | "mlx5_core" => Some(Support::ZeroCopy),
        "bnxt_en" | "ena" | "gve" | "igb" | "ixgbevf" | "mlx4_en" | "nfp" | "qede" | "sfc" | "tun" | "veth"
        | "virtio_net" => Some(Support::Native),
        "bridge" | "bnx2" | "bnx2x" | "e1000" | "e1000e" | "ipvlan" | "macvlan" | "r8169" | "tg3" => {
            Some(Support::GenericOnly)
        }
        _ => None,
    }
}
