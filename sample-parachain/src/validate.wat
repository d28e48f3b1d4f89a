;; The validation code of a token parachain.
;;
;; The state is 64 balances, the leaves of a binary Merkle tree. A validator holds none of it: the parent head
;; gives the root, and the block proves each balance that it touches. Numbers are little-endian.
;;
;;   head      number u32, hash of the parent head, state root, hash of the PoV       100 bytes
;;   PoV       count u32, that many transfers, any padding
;;   transfer  amount u64, the sender's witness, the recipient's witness              416 bytes
;;   witness   account u32, balance u64, 6 sibling hashes from the leaf up            204 bytes
;;
;; Each witness holds for the state that the one before it left. Whatever is wrong traps.
(module
  (import "env" "ext_hashing_blake2_256_version_1" (func $host_hash (param i64) (result i32)))
  (import "env" "ext_allocator_free_version_1" (func $host_free (param i32)))
  (import "env" "memory" (memory 1))

  ;; Scratch space: a tree node, and the pair of children from which the next one is hashed.
  (global $node i32 (i32.const 0))
  (global $pair i32 (i32.const 32))

  ;; The `ValidationResult`, filled in place. What stays zero says: no new code, no messages sent or processed.
  (global $result i32 (i32.const 126))
  (global $number i32 (i32.const 128))
  (global $parent_hash i32 (i32.const 132))
  (global $state_root i32 (i32.const 164))
  (global $pov_hash i32 (i32.const 196))
  (global $hrmp_watermark i32 (i32.const 235))
  (global $result_len i32 (i32.const 113))
  ;; The length of the head, 100, as a SCALE compact.
  (data (i32.const 126) "\91\01")

  ;; The host allocates from here up.
  (global (export "__heap_base") i32 (i32.const 256))

  ;; The input is `ValidationParams`: parent head, PoV, relay parent number, relay storage root.
  (func (export "validate_block") (param $input i32) (param $input_len i32) (result i64)
    (local $parent i32) (local $pov i32) (local $pov_len i32)

    (call $require (i32.eq (call $length (local.get $input)) (i32.const 100)))
    (local.set $parent (call $contents (local.get $input)))
    (local.set $pov_len (call $length (i32.add (local.get $parent) (i32.const 100))))
    (local.set $pov (call $contents (i32.add (local.get $parent) (i32.const 100))))

    (i32.store (global.get $number) (i32.add (i32.load (local.get $parent)) (i32.const 1)))
    (call $require (i32.load (global.get $number)))
    (call $hash (global.get $parent_hash) (local.get $parent) (i32.const 100))
    (call $hash (global.get $pov_hash) (local.get $pov) (local.get $pov_len))
    (call $copy_hash (global.get $state_root) (i32.add (local.get $parent) (i32.const 36)))
    (call $apply_transfers (local.get $pov) (local.get $pov_len))

    ;; Polkadot wants the watermark to advance, and the relay parent's number is always allowed.
    (i32.store (global.get $hrmp_watermark) (i32.load (i32.add (local.get $pov) (local.get $pov_len))))
    (call $span (global.get $result) (global.get $result_len)))

  (func $apply_transfers (param $pov i32) (param $pov_len i32)
    (local $left i32) (local $transfer i32)
    (call $require (i32.ge_u (local.get $pov_len) (i32.const 4)))
    (local.set $left (i32.load (local.get $pov)))
    (call $require
      (i32.le_u (local.get $left) (i32.div_u (i32.sub (local.get $pov_len) (i32.const 4)) (i32.const 416))))
    (local.set $transfer (i32.add (local.get $pov) (i32.const 4)))
    (loop $next
      (if (local.get $left)
        (then
          (call $apply_transfer (local.get $transfer))
          (local.set $transfer (i32.add (local.get $transfer) (i32.const 416)))
          (local.set $left (i32.sub (local.get $left) (i32.const 1)))
          (br $next)))))

  (func $apply_transfer (param $transfer i32)
    (local $amount i64) (local $sender i32) (local $recipient i32) (local $balance i64)
    (local.set $amount (i64.load (local.get $transfer)))
    (local.set $sender (i32.add (local.get $transfer) (i32.const 8)))
    (local.set $recipient (i32.add (local.get $sender) (i32.const 204)))

    (local.set $balance (i64.load offset=4 (local.get $sender)))
    (call $require (i64.ge_u (local.get $balance) (local.get $amount)))
    (call $set_balance (local.get $sender) (i64.sub (local.get $balance) (local.get $amount)))

    ;; A sum below the amount has overflowed.
    (local.set $balance (i64.add (i64.load offset=4 (local.get $recipient)) (local.get $amount)))
    (call $require (i64.ge_u (local.get $balance) (local.get $amount)))
    (call $set_balance (local.get $recipient) (local.get $balance)))

  ;; Checks the witness against the state root, and moves the root to the tree with the new balance.
  (func $set_balance (param $witness i32) (param $balance i64)
    (call $climb (local.get $witness) (i64.load offset=4 (local.get $witness)))
    (call $require (call $same_hash (global.get $node) (global.get $state_root)))
    (call $climb (local.get $witness) (local.get $balance))
    (call $copy_hash (global.get $state_root) (global.get $node)))

  ;; Leaves in $node the root of the tree in which the witness's account holds this balance.
  (func $climb (param $witness i32) (param $balance i64)
    (local $position i32) (local $sibling i32) (local $side i32)
    (local.set $position (i32.load (local.get $witness)))
    (call $require (i32.lt_u (local.get $position) (i32.const 64)))
    (local.set $sibling (i32.add (local.get $witness) (i32.const 12)))
    (i64.store (global.get $pair) (local.get $balance))
    (call $hash (global.get $node) (global.get $pair) (i32.const 8))
    (loop $up
      ;; A node at an odd position is the right child: 32 bytes into the pair.
      (local.set $side (i32.mul (i32.and (local.get $position) (i32.const 1)) (i32.const 32)))
      (call $copy_hash (i32.add (global.get $pair) (local.get $side)) (global.get $node))
      (call $copy_hash (i32.add (global.get $pair) (i32.xor (local.get $side) (i32.const 32))) (local.get $sibling))
      (call $hash (global.get $node) (global.get $pair) (i32.const 64))
      (local.set $position (i32.shr_u (local.get $position) (i32.const 1)))
      (local.set $sibling (i32.add (local.get $sibling) (i32.const 32)))
      (br_if $up (i32.lt_u (local.get $sibling) (i32.add (local.get $witness) (i32.const 204))))))

  ;; A SCALE byte string starts with its length times four. The two low bits say how many bytes that takes: 1, 2
  ;; or 4.
  (func $prefix_bytes (param $string i32) (result i32)
    (i32.shl (i32.const 1) (i32.and (i32.load8_u (local.get $string)) (i32.const 3))))

  (func $length (param $string i32) (result i32)
    (local $spare_bits i32)
    (local.set $spare_bits (i32.sub (i32.const 32) (i32.mul (call $prefix_bytes (local.get $string)) (i32.const 8))))
    (i32.shr_u
      (i32.and (i32.load (local.get $string)) (i32.shr_u (i32.const -1) (local.get $spare_bits)))
      (i32.const 2)))

  (func $contents (param $string i32) (result i32)
    (i32.add (local.get $string) (call $prefix_bytes (local.get $string))))

  ;; How bytes are passed to the host and back: the address in the low half, the length in the high half.
  (func $span (param $address i32) (param $len i32) (result i64)
    (i64.or (i64.extend_i32_u (local.get $address)) (i64.shl (i64.extend_i32_u (local.get $len)) (i64.const 32))))

  (func $hash (param $to i32) (param $from i32) (param $len i32)
    (local $digest i32)
    (local.set $digest (call $host_hash (call $span (local.get $from) (local.get $len))))
    (call $copy_hash (local.get $to) (local.get $digest))
    (call $host_free (local.get $digest)))

  ;; Without `memory.copy`, so that the code needs nothing beyond the first version of Wasm.
  (func $copy_hash (param $to i32) (param $from i32)
    (i64.store (local.get $to) (i64.load (local.get $from)))
    (i64.store offset=8 (local.get $to) (i64.load offset=8 (local.get $from)))
    (i64.store offset=16 (local.get $to) (i64.load offset=16 (local.get $from)))
    (i64.store offset=24 (local.get $to) (i64.load offset=24 (local.get $from))))

  (func $same_hash (param $a i32) (param $b i32) (result i32)
    (i32.and
      (i32.and
        (i64.eq (i64.load (local.get $a)) (i64.load (local.get $b)))
        (i64.eq (i64.load offset=8 (local.get $a)) (i64.load offset=8 (local.get $b))))
      (i32.and
        (i64.eq (i64.load offset=16 (local.get $a)) (i64.load offset=16 (local.get $b)))
        (i64.eq (i64.load offset=24 (local.get $a)) (i64.load offset=24 (local.get $b))))))

  (func $require (param $condition i32)
    (if (i32.eqz (local.get $condition)) (then unreachable))))
