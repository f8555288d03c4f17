// A shielded cable with three unequal conductors.
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 1};
Disk(2) = {-0.45, 0.15, 0, 0.22};
Disk(3) = {0.4, 0.3, 0, 0.15};
Rectangle(4) = {-0.25, -0.55, 0, 0.7, 0.15};
BooleanDifference{Surface{1}; Delete;}{Surface{2, 3, 4}; Delete;}

Physical Curve("left") = Curve In BoundingBox{-0.7, -0.1, -1, -0.2, 0.4, 1};
Physical Curve("right") = Curve In BoundingBox{0.2, 0.1, -1, 0.6, 0.5, 1};
Physical Curve("bar") = Curve In BoundingBox{-0.3, -0.6, -1, 0.5, -0.35, 1};
