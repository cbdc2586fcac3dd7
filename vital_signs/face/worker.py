"""The process that runs MediaPipe's face mesh: frames in on standard input, landmarks out."""

import os
import struct
import sys

import numpy as np

#: Before a frame, its height and width; before landmarks, how many there are.
SHAPE, COUNT = struct.Struct("<HH"), struct.Struct("<H")


def main() -> None:
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Whatever the library prints must not pass for an answer.
    os.nice(5)
    from mediapipe.python.solutions.face_mesh import FaceMesh

    with FaceMesh(max_num_faces=1, refine_landmarks=True) as mesh:
        while header := sys.stdin.buffer.read(SHAPE.size):
            height, width = SHAPE.unpack(header)
            pixels = np.frombuffer(sys.stdin.buffer.read(3 * height * width), np.uint8)
            faces = mesh.process(pixels.reshape(height, width, 3)).multi_face_landmarks
            marks = faces[0].landmark if faces else ()
            points = [(mark.x * width, mark.y * height, mark.z * width) for mark in marks]
            answers.write(COUNT.pack(len(points)) + np.array(points, "<f4").tobytes())
            answers.flush()


if __name__ == "__main__":
    main()
