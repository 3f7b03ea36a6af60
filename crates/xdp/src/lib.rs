//! The steering program, UMEM and AF_XDP rings.
