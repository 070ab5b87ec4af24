import java.io.File;
import java.net.InetSocketAddress;
import org.eclipse.jetty.server.Server;
import org.eclipse.jetty.server.ServerConnector;
import org.eclipse.jetty.servlet.ServletContextHandler;
import org.eclipse.jetty.servlet.ServletHolder;
import org.eclipse.jgit.http.server.GitServlet;
import org.eclipse.jgit.transport.resolver.FileResolver;

/** Serves the repositories in a folder over HTTP, and prints its port. */
public class JGitServer {
    public static void main(String[] arguments) throws Exception {
        GitServlet servlet = new GitServlet();
        servlet.setRepositoryResolver(new FileResolver<>(new File(arguments[0]), true));
        Server server = new Server(new InetSocketAddress("127.0.0.1", 0));
        new ServletContextHandler(server, "/").addServlet(new ServletHolder(servlet), "/*");
        server.start();
        System.out.println(((ServerConnector) server.getConnectors()[0]).getLocalPort());
    }
}
