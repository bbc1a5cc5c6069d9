//! What can be given as a key.

use bytes::Bytes;
use rowhouse_types::{RowBuilder, Value, ValueRef};

/// One value of a key: an integer, a string, a boolean, bytes or a [`Value`].
///
/// A string is parsed as its column's type, so it also serves for a UUID, a date or a decimal.
pub trait KeyPart {
    /// The value.
    fn as_value(&self) -> ValueRef<'_>;
}

/// A primary key: one [`KeyPart`], or a tuple or a list of them in the order of the key's columns.
pub trait IntoKey {
    /// Passes each value to `push`, in order.
    fn push_values(&self, push: impl FnMut(ValueRef<'_>));
}

pub(crate) fn encode(key: &impl IntoKey) -> Bytes {
    let mut encoded = RowBuilder::default();
    key.push_values(|value| encoded.push(value));
    Bytes::copy_from_slice(encoded.as_bytes())
}

macro_rules! key_parts {
    ($($($part:ty),+ => |$it:ident| $value:expr;)+) => {$($(
        impl KeyPart for $part {
            #[inline]
            fn as_value(&self) -> ValueRef<'_> {
                let $it = self;
                $value
            }
        }

        impl IntoKey for $part {
            #[inline]
            fn push_values(&self, mut push: impl FnMut(ValueRef<'_>)) {
                push(self.as_value());
            }
        }
    )+)+};
}

key_parts! {
    i64 => |number| ValueRef::Int(*number);
    i16, i32, u16, u32 => |number| ValueRef::Int((*number).into());
    bool => |flag| ValueRef::Bool(*flag);
    str, String => |text| ValueRef::Text(text);
    [u8], Vec<u8> => |bytes| ValueRef::Bytes(bytes);
    Value => |value| value.as_ref();
    ValueRef<'_> => |value| *value;
}

macro_rules! key_tuples {
    ($($($part:ident $index:tt),+;)+) => {$(
        impl<$($part: KeyPart),+> IntoKey for ($($part,)+) {
            #[inline]
            fn push_values(&self, mut push: impl FnMut(ValueRef<'_>)) {
                $(push(self.$index.as_value());)+
            }
        }
    )+};
}

key_tuples! {
    A 0, B 1;
    A 0, B 1, C 2;
    A 0, B 1, C 2, D 3;
}

impl IntoKey for [Value] {
    fn push_values(&self, push: impl FnMut(ValueRef<'_>)) {
        self.iter().map(Value::as_ref).for_each(push);
    }
}

impl IntoKey for Vec<Value> {
    fn push_values(&self, push: impl FnMut(ValueRef<'_>)) {
        self[..].push_values(push);
    }
}

impl<T: KeyPart + ?Sized> KeyPart for &T {
    #[inline]
    fn as_value(&self) -> ValueRef<'_> {
        (**self).as_value()
    }
}

impl<T: IntoKey + ?Sized> IntoKey for &T {
    #[inline]
    fn push_values(&self, push: impl FnMut(ValueRef<'_>)) {
        (**self).push_values(push);
    }
}
