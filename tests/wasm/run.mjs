// Runs the module that is named on the command line.
import assert from "node:assert";
import { readFile } from "node:fs/promises";

const { instance } = await WebAssembly.instantiate(await readFile(process.argv[2]));
assert.equal(instance.exports.check(), 1);
console.log("1 passed, 0 failed");
