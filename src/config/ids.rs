//! Positions in the config's lists. Each is valid only for the config that it came from.

macro_rules! ids {
    ($($id:ident),*) => {$(
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $id(pub u16);

        impl $id {
            pub fn index(self) -> usize {
                self.0.into()
            }
        }
    )*};
}

ids!(RouterId, RegionId, EdgeId, ServiceId);
