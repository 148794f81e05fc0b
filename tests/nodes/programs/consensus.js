// The information-weighted consensus filter, with several rounds in a step and its own prediction.
//   filterbed run ring --set network.rounds=3 --filter '{kind: command, command: [node, consensus.js]}'
"use strict";
const readline = require("node:readline");

// A matrix is a list of rows. add, scale and subtract take vectors too.
const add = (a, b) => (Array.isArray(a) ? a.map((v, i) => add(v, b[i])) : a + b);
const scale = (c, a) => (Array.isArray(a) ? a.map((v) => scale(c, v)) : c * a);
const subtract = (a, b) => add(a, scale(-1, b));
const apply = (M, v) => M.map((row) => row.reduce((sum, m, j) => sum + m * v[j], 0));
const transpose = (M) => M[0].map((_, j) => M.map((row) => row[j]));
const multiply = (M, N) => M.map((row) => apply(transpose(N), row));

// Gauss-Jordan elimination with partial pivoting.
function invert(M) {
  const n = M.length;
  const rows = M.map((row, i) => [...row, ...row.map((_, j) => Number(i === j))]);
  for (let c = 0; c < n; c++) {
    let pivot = c;
    for (let i = c + 1; i < n; i++) if (Math.abs(rows[i][c]) > Math.abs(rows[pivot][c])) pivot = i;
    if (rows[pivot][c] === 0) throw new Error("singular matrix");
    [rows[c], rows[pivot]] = [rows[pivot], rows[c]];
    rows[c] = scale(1 / rows[c][c], rows[c]);
    for (let i = 0; i < n; i++) if (i !== c) rows[i] = subtract(rows[i], scale(rows[i][c], rows[c]));
  }
  return rows.map((row) => row.slice(n));
}

let nodeCount, weights; // weights: the Metropolis weight of each neighbour, by name
const estimates = new Map(); // by trial: the last {x, P}
const information = new Map(); // by trial: the {vector, matrix} being averaged

function predict({ trial, first, x, P, A, b, Q }) {
  if (first) return { x, P };
  const last = estimates.get(trial);
  return { x: add(apply(A, last.x), b), P: add(multiply(multiply(A, last.P), transpose(A)), Q) };
}

function begin(call) {
  const { x, P } = predict(call);
  const Y = invert(P);
  return { vector: add(apply(Y, x), scale(nodeCount, call.u)), matrix: add(Y, scale(nodeCount, call.U)) };
}

// Moves toward the packets of one round of this step, ignoring late ones and duplicates.
function average({ trial, k, packets }, round) {
  const own = information.get(trial);
  const fresh = packets.filter((p) => p.sent === k && p.round === round && !p.repeat);
  const pull = (key) =>
    fresh.reduce((sum, p) => add(sum, scale(weights.get(p.sender), subtract(p.fields[key], own[key]))), own[key]);
  return { vector: pull("vector"), matrix: pull("matrix") };
}

const handlers = {
  setup({ nodes, neighbours }) {
    nodeCount = nodes.length;
    weights = new Map(neighbours.map(({ name, degree }) => [name, 1 / (1 + Math.max(neighbours.length, degree))]));
    return { options: [], rounds: true };
  },
  message(call) {
    const send = call.round === 0 ? begin(call) : average(call, call.round - 1);
    information.set(call.trial, send);
    return { send };
  },
  update(call) {
    const { vector, matrix } = average(call, call.round);
    const P = invert(matrix);
    const estimate = { x: apply(P, vector), P };
    estimates.set(call.trial, estimate);
    return estimate;
  },
};

readline.createInterface({ input: process.stdin }).on("line", (line) => {
  const call = JSON.parse(line);
  console.log(JSON.stringify(handlers[call.call](call)));
});
