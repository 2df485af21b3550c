% One server that works (phase 1) or is broken (phase 2). Customers arrive at rate 1, and are
% served at rate 2. The server fails at rate 0.1, and is repaired at rate 0.9.
down  = [ 2    0;    0    0  ];
local = [-3.1  0.1;  0.9 -1.9];
up    = [ 1    0;    0    1  ];
