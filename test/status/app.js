// An application whose commands each show one flaw. It reads a time that names no zone.
export default {
  name: "agenda",
  version: Number(process.env.APP_VERSION ?? 1),
  execute(command, { store }) {
    const verb = Buffer.from(command).toString();
    if (verb === "hang" && process.env.HANGS)
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0);
    if (verb === "write") store.put("note", command);
    if (verb !== "tell the time") return command;
    return Buffer.from(String(new Date("2027-01-01T09:00").getTime()));
  },
};
