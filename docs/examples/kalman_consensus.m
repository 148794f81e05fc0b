function filter = kalman_consensus()
% Olfati-Saber's Kalman-consensus filter.
  filter.options.epsilon = 0.1;  % how hard a node pulls toward its neighbours
  filter.message = @message;
  filter.update = @update;
end

function fields = message(node, step)
  fields = struct('prediction', step.x, 'u', step.u, 'U', step.U);
end

function [x, M] = update(node, step, packets)
  u = step.u;
  U = step.U;
  disagreement = zeros(size(step.x));
  for packet = packets
    if packet.sent == step.k && ~packet.repeat
      u = u + packet.fields.u;
      U = U + packet.fields.U;
      disagreement = disagreement + packet.fields.prediction - step.x;
    end
  end
  M = inv(inv(step.P) + U);
  gain = node.options.epsilon / (1 + norm(step.P, 'fro'));
  x = step.x + M * (u - U * step.x) + gain * step.P * disagreement;
end
