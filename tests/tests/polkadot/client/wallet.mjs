// Does what a wallet does, against the node on the given loopback port, and prints what it saw as JSON.
// @ts-check

import { ApiPromise, Keyring, WsProvider } from '@polkadot/api';

const PARA = 2000;
const AMOUNT = 1_000_000_000_000n;
/** Far more than this takes. It only keeps a broken run from lasting for ever. */
const PATIENCE_MS = 150_000;

setTimeout(() => {
  throw new Error('the node did not answer in time');
}, PATIENCE_MS).unref();

const provider = new WsProvider(`ws://127.0.0.1:${process.argv[2]}`);
const api = await ApiPromise.create({ provider, noInitWarn: true, throwOnConnect: true });
const keyring = new Keyring({ type: 'sr25519' });
const recipient = keyring.addFromUri('//Newcomer').address;

/**
 * @param {Uint8Array} block
 * @returns {Promise<bigint>} the recipient's free balance after that block
 */
async function balanceAt(block) {
  const account = await (await api.at(block)).query.system.account(recipient);
  return BigInt(/** @type {{ data: { free: string | number } }} */ (account.toJSON()).data.free);
}

/** @returns {Promise<Uint8Array>} the finalized block that holds the transfer */
function transfer() {
  return new Promise((resolve, reject) => {
    api.tx.balances
      .transferKeepAlive(recipient, AMOUNT)
      .signAndSend(keyring.addFromUri('//Alice'), ({ status, isError, dispatchError }) => {
        if (isError || dispatchError) reject(new Error(`the transfer failed: ${dispatchError ?? status}`));
        if (status.isFinalized) resolve(status.asFinalized);
      })
      .catch(reject);
  });
}

/** @returns {Promise<string[]>} the para's head, and the one that follows it */
function twoHeads() {
  /** @type {string[]} */
  const heads = [];
  return new Promise((resolve, reject) => {
    /** @param {{ toHex(): string }} head */
    const note = (head) => heads.push(head.toHex()) === 2 && resolve([...heads]);
    api.query.paras.heads(PARA, note).catch(reject);
  });
}

/** @type {number[]} */
const finalized = [];
await api.rpc.chain.subscribeFinalizedHeads((header) => void finalized.push(header.number.toNumber()));
const before = await balanceAt(await api.rpc.chain.getFinalizedHead());
const received = (await balanceAt(await transfer())) - before;
const heads = await twoHeads();

const runtime = api.runtimeVersion.specName.toString();
console.log(JSON.stringify({ runtime, finalized, received: received.toString(), heads }));
await api.disconnect();
