"""A scheduler and its executors on loopback, each a process of its own."""

import re

from harness import WITHOUT_PROXY, free_port, is_listening, wait_until


class Cluster:
    def __init__(self, limno, executors=2, threads=2, port=None, options=""):
        self.port = port = port or free_port()
        self.flag, self.url = f"--cluster df://127.0.0.1:{port} --threads {threads}", f"df://127.0.0.1:{port}"
        self.scheduler = limno.start(f"cluster scheduler --bind 127.0.0.1:{port} {options}")
        start = f"cluster executor --scheduler {self.url} --threads {threads} --bind 127.0.0.1"
        self.executors = [limno.start(f"{start}:{free_port()}") for _ in range(executors)]
        wait_until(lambda: self.ready() == executors)
        self.names = [re.search(r"the executor (\w+)", one.log.read_text())[1] for one in self.executors]

    def ready(self):
        try:
            with WITHOUT_PROXY.open(f"{self.url.replace('df', 'http')}/readyz") as answer:
                return int(re.search(rb"ready: (\d+)", answer.read())[1])
        except OSError:
            return 0 if is_listening(self.port) else None

    def run(self, limno, line, code=0):
        ran = limno(f"{line} {self.flag}", code=code)
        assert "not on the cluster" not in ran.stderr
        return ran
