//! State that exists for a key only while some task uses it, such as the lock of one blob.

use std::{
    collections::HashMap,
    hash::Hash,
    ops::Deref,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

/// Each value, with how many shares of it there are.
type Values<K, V> = Arc<Mutex<HashMap<K, (Arc<V>, usize)>>>;

pub(crate) struct InUse<K, V>(Values<K, V>);

/// One task's use of a value. The last one to be dropped takes the value with it.
pub(crate) struct Share<K: Eq + Hash, V> {
    values: Values<K, V>,
    key: K,
    value: Arc<V>,
}

impl<K, V> Default for InUse<K, V> {
    fn default() -> Self {
        Self(Arc::default())
    }
}

impl<K: Eq + Hash + Clone, V> InUse<K, V> {
    /// The value of `key`, which `make` makes unless it is in use.
    pub(crate) fn share(&self, key: &K, make: impl FnOnce() -> V) -> Share<K, V> {
        let mut values = lock(&self.0);
        let (value, shares) = values.entry(key.clone()).or_insert_with(|| (Arc::new(make()), 0));
        *shares += 1;
        Share { values: Arc::clone(&self.0), key: key.clone(), value: Arc::clone(value) }
    }

    /// The keys that are in use now.
    pub(crate) fn keys(&self) -> Vec<K> {
        lock(&self.0).keys().cloned().collect()
    }
}

impl<K: Eq + Hash, V> Deref for Share<K, V> {
    type Target = Arc<V>;

    fn deref(&self) -> &Arc<V> {
        &self.value
    }
}

impl<K: Eq + Hash, V> Drop for Share<K, V> {
    fn drop(&mut self) {
        let mut values = lock(&self.values);
        match values.get_mut(&self.key) {
            Some((_, shares)) if *shares > 1 => *shares -= 1,
            _ => _ = values.remove(&self.key),
        }
    }
}

/// For state that is whole between any two statements, which a panic therefore cannot spoil.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
