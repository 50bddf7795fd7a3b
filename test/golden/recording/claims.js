// What a scenario says will happen. Recording fails unless the release agrees.
//
// A command is its bytes and a claim about its result, by default only that it does not fail.
import assert from "node:assert/strict";
import { hex } from "../bytes.js";
import { isFailure } from "../transcript.js";

/** `expected` is the result's text or bytes, a pattern, a length, or a function that asserts. */
export const gives = (command, expected) => ({ ...command, expected });

export const fails = (command, expected) => ({ ...command, expected, failing: true });

/** The request stops before this command. */
export const unreached = (command) => ({ ...command, unreached: true });

function checkResult(result, { expected, failing = false }) {
  assert.equal(isFailure(result), failing, `the result is "${result.subarray(0, 200)}"`);
  if (typeof expected === "string") assert.equal(result.toString(), expected);
  else if (typeof expected === "number") assert.equal(result.length, expected);
  else if (typeof expected === "function") expected(result);
  else if (expected instanceof RegExp) assert.match(result.toString(), expected);
  else if (expected) assert.equal(hex(result), hex(expected));
}

function within(place, check) {
  try {
    check();
  } catch (cause) {
    throw new Error(`${place}: ${cause.message}`, { cause });
  }
}

function checkBlock(block, { requests, checks }) {
  const answered = requests.filter(({ outcome }) => outcome !== "dropped");
  assert.deepEqual(
    block.answers.map(({ request, outcome }) => [hex(request.nonce), request.first, outcome]),
    answered.map(({ nonce, first, outcome }) => [hex(nonce), first, outcome]),
  );
  for (const [i, { results, fresh }] of block.answers.entries()) {
    const { reached, repeat } = answered[i];
    within(`answer ${i}`, () => {
      for (const [j, result] of results.slice(0, reached.length).entries()) {
        within(`command ${j}`, () => checkResult(result, reached[j]));
      }
      assert.equal(results.length, reached.length, "the number of results");
      assert.equal(fresh, reached.length > 0 && !repeat, "whether the commands ran just now");
    });
  }
  for (const check of checks) check(block);
}

export function checkClaims(name, claims, blocks) {
  assert.equal(blocks.length, claims.length, `${name}: the number of blocks`);
  for (const [i, block] of blocks.entries()) {
    within(`${name}, block ${block.height}`, () => checkBlock(block, claims[i]));
  }
}
