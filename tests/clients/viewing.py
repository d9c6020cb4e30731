"""The engines that run the SQL of `atomicfs views`."""

import json

import duckdb
from chdb.session import Session


class Engine:
    def __init__(self, name, mount):
        self.name, self.mount = name, mount
        if name == "duckdb":
            self.session = duckdb.connect(config={"autoinstall_known_extensions": False})
            self.session.execute("SET TimeZone = 'UTC'")
        else:
            self.session = Session(str(mount.top / "clickhouse"))

    def define(self, *arguments):
        sql = self.mount.sh(f'atomicfs views --for {self.name} "$@"', *arguments)
        self.session.query(sql)
        return sql

    def rows(self, query):
        if self.name == "duckdb":
            return [list(row) for row in self.session.execute(query).fetchall()]
        return json.loads(self.session.query(query, "JSONCompact").bytes())["data"]

    def quote(self, name):
        if self.name == "clickhouse":
            name = name.replace("\\", "\\\\")
        return '"' + name.replace('"', '""') + '"'

    def put(self, table, parts):
        for name, text in parts.items():
            path = self.mount.mnt / "db" / table / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(text if isinstance(text, bytes) else text.encode())

    def view(self, table, parts, schema=None, flags=""):
        """Makes a table and its view. Returns what `--json` says of that."""
        self.put(table, parts)
        if schema:
            self.mount.sh('setfattr -n user.atomicfs.schema -v "$2" "mnt/db/$1"', table, schema)
        [said] = self.mount.json(f"atomicfs views mnt/db/{table} --for {self.name} --json {flags}")
        if said["sql"]:
            self.session.query(said["sql"])
        return said

    def columns(self, table):
        return {it[0]: it[1] for it in self.rows(f"DESCRIBE db.{table}")}

    def table(self, table, where="true"):
        """The rows in order, alike for both engines: a date or a time is its text, in UTC."""

        def shown(name, kind):
            name = self.quote(name)
            if kind.startswith("TIMESTAMP"):
                return f"strftime({name}, '%Y-%m-%d %H:%M:%S.%f')"
            if kind in ("DATE", "TIME") or kind.startswith("DECIMAL"):
                return f"{name}::VARCHAR"
            if "(Decimal" in kind:
                return f"toDecimalString({name}, {kind.split(',')[1].strip(' )')})"
            return name

        columns = ", ".join(shown(*it) for it in self.columns(table).items())
        return self.rows(f"SELECT {columns} FROM db.{table} WHERE {where} ORDER BY 1")
