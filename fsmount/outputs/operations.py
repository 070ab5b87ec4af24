"""Where the filesystem of an outputs mount differs from any other writable one."""

from cas.tree import BlobReader
from fsmount.edits.layer import Layer
from fsmount.edits.lower import Lower
from fsmount.edits.marks import LowerOrigin
from fsmount.edits.operations import LayerOperations
from fsmount.edits.upper import Upper
from fsmount.outputs.labels import Label, parse_label
from fsmount.outputs.staged import STAGED_MODE, Placer, StagedFile
from fsmount.view.nodes import Node
from fsmount.workspace.workspace import Workspace


class OutputLayer(Layer):
    """A layer over nothing. A stub's origin is a label, and its content is in the CAS."""

    blobs: BlobReader

    async def node_of(self, origin: LowerOrigin, *, of_directory: bool) -> Node | None:
        label = None if of_directory else parse_label(origin.fingerprint)
        return self.staged_node(label) if label else None

    def staged_node(self, label: Label) -> Node:
        return Node(None, b"", StagedFile(self.blobs, label.digest, STAGED_MODE, check=label.check))


class OutputOperations(LayerOperations):
    """Answers the kernel. Its inode table keeps every stub, and so indexes what is staged."""

    layer_class = OutputLayer
    layer: OutputLayer

    def __init__(self, upper: Upper, lower: Lower, workspace: Workspace, blobs: BlobReader) -> None:
        super().__init__(upper, lower, workspace)
        self.layer.blobs = blobs
        self.inodes.keeps_stubs = True
        self._placer = Placer(self.inodes)

    async def read(self, number: int, offset: int, length: int) -> bytes:
        self._placer.place(self.inodes.get(number))
        return await super().read(number, offset, length)
