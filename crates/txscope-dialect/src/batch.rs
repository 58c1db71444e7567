//! One statement with many sets of parameters.

/// A batch is sent once it has this many rows or bytes, which bounds the memory of a long run.
const LIMITS: (usize, usize) = (10_000, 1 << 20);

/// Whether a batch of this size takes no more rows.
pub fn is_full(rows: usize, bytes: usize) -> bool {
    rows >= LIMITS.0 || bytes >= LIMITS.1
}

/// A driver's way to take a parameter of type `T`.
pub trait Take<T> {
    /// Takes the row's next parameter.
    fn take(&mut self, parameter: &T);
}

/// One set of parameters, each of which `D` can take.
pub trait Row<D> {
    /// Gives them to `driver`, in order.
    fn give(&self, driver: &mut D);
}

impl<D: Take<T>, T> Row<D> for [T] {
    fn give(&self, driver: &mut D) {
        self.iter().for_each(|parameter| driver.take(parameter));
    }
}

impl<D: Take<T>, T, const N: usize> Row<D> for [T; N] {
    fn give(&self, driver: &mut D) {
        self.as_slice().give(driver);
    }
}

impl<D: Take<T>, T> Row<D> for Vec<T> {
    fn give(&self, driver: &mut D) {
        self.as_slice().give(driver);
    }
}

impl<D, R: Row<D> + ?Sized> Row<D> for &R {
    fn give(&self, driver: &mut D) {
        R::give(self, driver);
    }
}

impl<D> Row<D> for () {
    fn give(&self, _: &mut D) {}
}

macro_rules! tuples {
    () => {};
    ($first:ident $($rest:ident)*) => {
        impl<Driver: Take<$first> $(+ Take<$rest>)*, $first, $($rest),*> Row<Driver>
            for ($first, $($rest),*)
        {
            #[allow(non_snake_case)]
            fn give(&self, driver: &mut Driver) {
                let ($first, $($rest),*) = self;
                driver.take($first);
                $(driver.take($rest);)*
            }
        }
        tuples!($($rest)*);
    };
}

tuples!(A B C D E F G H I J K L M N O P);
