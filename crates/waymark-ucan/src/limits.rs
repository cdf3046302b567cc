//! Bounds on the work and memory that one message can cost.

/// Bounds on the work that one request can cause before anyone is authenticated.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Limits {
    /// Bytes in one message, after decompression too. It is held in memory.
    pub bytes: u64,
    /// Invocations in one message. Keeps one request from holding a connection for long.
    pub invocations: usize,
    /// Delegations between an invocation and the resource's owner. Bounds signature checks.
    pub proof_depth: usize,
    /// Nesting of lists and maps. Protects the stack.
    pub nesting: usize,
    /// Values in all the blocks of one message. A one-byte value takes about 100 bytes once
    /// decoded, so the message's size alone does not bound memory.
    pub values: usize,
    /// Steps in judging all the invocations of one message. A comparison is about three.
    pub steps: usize,
    /// Signatures of delegations, and of concluded receipts, that are checked for one message.
    pub signatures: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            bytes: 8 << 20,
            invocations: 256,
            proof_depth: 32,
            nesting: 128,
            values: 250_000,
            steps: 2_000_000,
            signatures: 1024,
        }
    }
}
