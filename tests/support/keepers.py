"""A real node's store, post office, custodian and upload routes, in this process and with no sockets."""

import contextlib
import errno
from types import SimpleNamespace

from onboard.clock import now_s
from onboard.mesh.custodian import Custodian
from onboard.mesh.plan_pages import PlanPages
from onboard.mesh.uploads import UploadRoutes
from onboard.node import open_node
from skycache.node_settings import NodeSettings
from skycache.protocol.transfers import Upload
from tests.support.archives import BASE


class Keeper:
    """Nothing runs in the background, so a test decides the order of everything."""

    def __init__(self, folder, identity=BASE):
        self.folder, self._identity, self._stack = folder, identity, contextlib.AsyncExitStack()

    async def __aenter__(self):
        settings = NodeSettings(data=self.folder, capacity="16 MiB", free_floor=0)
        self.node = node = await self._stack.enter_async_context(open_node(settings, self._identity))
        self.store, self.link = node.store, SimpleNamespace(level_s=0, is_catching_up=False, in_reach=False)
        node.peers.others = [self.link]
        self.pages = PlanPages(node.holdings, node.post, node.post.catalogue)
        self.custodian = Custodian(node.store, node.editions, node.post, node.peers, self.pages)
        self.routes = UploadRoutes(node.store, node.editions, self.custodian)
        self.custodian._changed.update(node.store.copies.ids())  # as its first round does
        return self

    async def __aexit__(self, *_):
        await self._stack.aclose()

    async def restart(self, lost=None):
        await self._stack.aclose()
        for path in self.folder.glob(lost) if lost else ():
            path.unlink()
        await self.__aenter__()

    async def tick(self):
        await self.custodian.catch_up()
        await self.custodian._settle()
        await self.custodian._drop_voided()
        await self.store.tidy()
        await self.store.save_records()

    async def hear(self, *envelopes):
        await self.node.post.archivist.run(lambda archive: [archive.receive(each, 0) for each in envelopes])
        await self.tick()

    async def level_with(self, desk):
        await self.custodian.catch_up()
        self.link.level_s = now_s()
        await self.hear(*(held.envelope for held in desk.archive.under("")))

    async def upload(self, manifest, data, after):
        """With no `after`, by the routes that the first release's command uses."""

        async def body():
            return data if after is None else b"%s\n%s" % (upload.model_dump_json().encode(), data)

        upload, request = Upload(manifests=(manifest,), after=after), SimpleNamespace(body=body)
        if after is None:
            if (await self.routes.announce(manifest.id, manifest, None)).segments:
                await self.routes.receive(manifest.id, 0, request, None)
        elif (await self.routes.announce_many(upload, None)).segments:
            await self.routes.receive_many(request, None)

    def files(self, manifest):
        return sorted(self.store.disk.objects.glob(f"{manifest.id}.*"))

    def has_master(self, manifest, data):
        """By the files alone."""
        files = {path.name.split(".")[1]: path for path in self.files(manifest)}
        return files.keys() == {"0", "pin", "record"} and files["0"].read_bytes() == data

    @contextlib.contextmanager
    def failing(self, method):
        """While this lasts, that method of the disk meets an I/O error."""

        def fail(*_):
            raise OSError(errno.EIO, "Input/output error")

        setattr(self.store.disk, method, fail)
        try:
            yield
        finally:
            delattr(self.store.disk, method)
