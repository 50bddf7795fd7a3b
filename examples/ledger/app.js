// A ledger. Commands and results are JSON:
//   { "op": "open", "account": "alice" }                          the caller becomes its owner
//   { "op": "mint", "account": "alice", "amount": 100 }           admins only
//   { "op": "transfer", "from": "alice", "to": "bob", "amount": 30 }   the owner of "from" only
//   { "op": "balance", "account": "alice" }
import { defineApp } from "destiny-bft/app";

const encode = (value) => new TextEncoder().encode(JSON.stringify(value));
const decode = (bytes) => JSON.parse(new TextDecoder().decode(bytes));

function parse(command) {
  try {
    return decode(command) ?? {};
  } catch {
    throw new Error("a command must be JSON");
  }
}

function keyOf(name) {
  if (typeof name === "string" && /^[\w-]{1,64}$/.test(name)) return `account/${name}`;
  throw new Error('the name of an account has 1 to 64 letters, digits, "_" or "-"');
}

function read(store, name) {
  const row = store.get(keyOf(name));
  if (!row) throw new Error(`there is no account ${name}`);
  return decode(row);
}

function add(store, name, amount) {
  const account = read(store, name);
  const balance = account.balance + amount;
  if (balance < 0) throw new Error(`${name} has only ${account.balance}`);
  if (!Number.isSafeInteger(balance)) throw new Error(`${name} cannot hold that much`);
  store.put(keyOf(name), encode({ ...account, balance }));
  return balance;
}

function positive(amount) {
  if (Number.isSafeInteger(amount) && amount > 0) return amount;
  throw new Error("an amount is a whole number above 0");
}

export default defineApp({
  name: "ledger",
  version: 1,
  execute(command, { store, client, role }) {
    const { op, account, from, to, amount } = parse(command);
    switch (op) {
      case "open":
        if (store.get(keyOf(account))) throw new Error(`account ${account} exists already`);
        store.put(keyOf(account), encode({ owner: client, balance: 0 }));
        return encode({ balance: 0 });
      case "mint":
        if (role !== "admin") throw new Error("only an admin may mint");
        return encode({ balance: add(store, account, positive(amount)) });
      case "transfer":
        if (read(store, from).owner !== client) throw new Error(`${from} is not your account`);
        add(store, from, -positive(amount));
        // If this throws, the engine undoes the line above.
        add(store, to, amount);
        return encode({ balance: read(store, from).balance });
      case "balance":
        return encode({ balance: read(store, account).balance });
      default:
        throw new Error('"op" must be open, mint, transfer or balance');
    }
  },
});
